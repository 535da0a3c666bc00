"""`Recognizer`, and what it does around the decoder: long recordings, and exact word times."""
