"""Kernels compiled on a spare core before a job reaches them, by running them on tiny inputs."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from segscore.graphs.lm_graph import LmGraph
from segscore.kernels.backends import HOST, gpus_named, thread_count
from segscore.kernels.pair_scores import pair_scores
from segscore.kernels.semi_markov import Graph, ScoreSource, SearchBatch, Trellis
from segscore.lexicons.lexicon import read_lexicon
from segscore.lm.arpa import read_arpa
from segscore.models.context import FIRST_UNIT, ContextDependency, chain
from segscore.runtime.forks import meanwhile
from segscore.settings.runtime import Runtime


@contextlib.contextmanager
def compiling_ahead(runtime: Runtime, lm: Path, lexicon: Path) -> Iterator[None]:
    """Training soon waits for the search. The rest is needed later, so it gets only idle time."""

    def later() -> None:
        compile_lm_graph(lm, lexicon)
        pair_scores(["a"], ["a"], "a", device="cpu", threads=1)

    on_cpu = runtime.backend in ("auto", "numba") and not gpus_named(runtime.device)
    if not on_cpu or thread_count(runtime.threads) < 2:
        yield
        return
    with meanwhile(compile_search), meanwhile(later, niceness=5):
        yield


def compile_search() -> None:
    graph = Graph.from_arcs([(0, 1, 0, 0.0)], {1: 0.0})
    source = ScoreSource(lambda start, stop: torch.zeros(1, stop - start, 1, 1), 1, HOST)
    trellis = Trellis(source, SearchBatch([graph], np.array([1]), 1, False, 1.0, 1), "numba", 1)
    trellis.paths()
    trellis.mentions(1.0, 1.0, np.zeros(1, np.int32))


def compile_lm_graph(lm: Path, lexicon: Path) -> None:
    words = read_lexicon(lexicon)
    context = ContextDependency.plain((phone, chain([FIRST_UNIT])) for phone in words.phones)
    LmGraph.build(read_arpa(lm), words, context).apply_weights(1, 0, 10_000)
