"""The five papers' own experiments, a file each. `papers.py` runs them."""
