"""The words of a job: how each is said or spelt, and the graph of what may be said."""
