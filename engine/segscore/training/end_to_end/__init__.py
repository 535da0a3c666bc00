"""Training a network and its segments together, through the search."""
