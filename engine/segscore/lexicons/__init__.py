"""Lexicons, word lists and token sets: how each word is said or spelt."""
