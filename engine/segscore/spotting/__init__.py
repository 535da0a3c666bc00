"""Spoken term detection: where words and phrases are said, by their sound."""
