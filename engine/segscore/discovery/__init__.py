"""Units and a lexicon from recordings of words alone (Kojima, Tanaka and Hayamizu)."""
