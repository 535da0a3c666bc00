"""Every setting, with its one default and one line of help. Nothing here imports torch."""
