"""How well each phone, word and sentence of a known text was pronounced."""
