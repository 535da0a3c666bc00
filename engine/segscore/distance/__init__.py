"""Distances between words, and classes of words that sound alike (D'Orta)."""
