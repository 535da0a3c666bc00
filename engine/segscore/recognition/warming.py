"""Kernels compiled on a spare core before a job reaches them, by running them on tiny inputs."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from segscore.graphs.lm_graph import LmGraph
from segscore.kernels.backends import HOST, list_gpus, thread_count
from segscore.kernels.pair_scores import pair_scores
from segscore.kernels.semi_markov import Graph, ScoreSource, SearchBatch, Trellis
from segscore.lexicons.lexicon import read_lexicon
from segscore.lm.arpa import read_arpa
from segscore.models.context import FIRST_UNIT, ContextDependency, chain
from segscore.runtime.pools import Pool, may_fork
from segscore.settings.runtime import Runtime


@contextlib.contextmanager
def compile_ahead(runtime: Runtime, lm: Path, lexicon: Path) -> Iterator[None]:
    """Compile in forks while the block runs. Whatever they have not finished by then is dropped."""
    on_cpu = runtime.backend in ("auto", "numba") and not list_gpus(runtime.device)
    if not (on_cpu and may_fork()) or thread_count(runtime.threads) < 2:
        yield
        return
    call: Callable[[Callable[[], None]], None] = operator.call
    with Pool([call] * 2) as pool:
        pool.submit(compile_search)
        pool.submit(functools.partial(_compile_the_rest, lm, lexicon))
        yield


def _compile_the_rest(lm: Path, lexicon: Path) -> None:
    os.nice(5)  # training soon waits for the search, so these get only idle time
    compile_lm_graph(lm, lexicon)
    pair_scores(["a"], ["a"], "a", device="cpu", threads=1)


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
