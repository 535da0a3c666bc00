"""Decoding and alignment of utterances."""
