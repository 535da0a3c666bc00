"""Tiny inputs that make the slowest kernels compile, for a spare core to run ahead of a job."""

import numpy as np
import torch

from segscore.kernels.backends import HOST
from segscore.kernels.pair_scores import pair_scores
from segscore.kernels.semi_markov import Graph, ScoreSource, SearchBatch, Trellis


def compile_kernels() -> None:
    """In the order that training, decoding and distances need them. Numba's cache keeps them."""
    graph = Graph.from_arcs([(0, 1, 0, 0.0)], {1: 0.0})
    source = ScoreSource(lambda start, stop: torch.zeros(1, stop - start, 1, 1), 1, HOST)
    trellis = Trellis(source, SearchBatch([graph], np.array([1]), 1, False, 1.0, 1), "numba", 1)
    trellis.paths()
    trellis.mentions(1.0, 1.0, np.zeros(1, np.int32))
    pair_scores(["a"], ["a"], "a", device="cpu", threads=1)
