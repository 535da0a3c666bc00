"""From written words to pronunciations: spoken forms, guesses from spelling, and phone sets."""
