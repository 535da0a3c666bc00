"""Corpora, with a file for each layout. `layouts.py` recognises the layout and reads it."""
