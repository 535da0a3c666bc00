"""From the words of a command line, or Python's keywords, to a checked `Config`."""
