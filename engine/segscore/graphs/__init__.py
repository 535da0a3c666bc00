"""Word-level graphs, and their compilation into the graph that the search takes."""
