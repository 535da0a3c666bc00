"""Grapheme to phoneme: pronunciations for the words that a lexicon lacks."""
