"""Many ranges of integers as one array, to gather runs of different lengths at once."""

import numpy as np


def join_ranges(begins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join the ranges of integers that start at `begins` and have these `sizes`."""
    return np.arange(sizes.sum()) + np.repeat(begins - (np.cumsum(sizes) - sizes), sizes)
