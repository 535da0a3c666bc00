"""One self-contained HTML page about a finished job or sweep."""
