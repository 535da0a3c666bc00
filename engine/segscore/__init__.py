"""Batch scoring of speech with segment models."""
