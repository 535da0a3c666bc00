"""The records that every layer passes around: an utterance, and the result for it."""
