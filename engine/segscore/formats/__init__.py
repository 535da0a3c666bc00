"""Readers and writers of the files that users have. Nothing here imports torch."""
