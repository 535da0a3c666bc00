"""The model container and its parts."""
