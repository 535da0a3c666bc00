"""The guard's trial of the search: on a plain graph, and with an n-gram model composed."""

import math
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.semi_markov import torch_backend
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph
from segscore.kernels.semi_markov.ngram_states import NgramStates
from segscore.kernels.semi_markov.replay import Searched, run_search


def _trial(backend: ModuleType, device: torch.device) -> list[Tensor]:
    return [*_search_word_loop(backend, device), *_search_trigram(backend, device)]


def _search_word_loop(backend: ModuleType, device: torch.device) -> list[Tensor]:
    """A loop of words, wider than a block of lanes. Whole numbers make most paths tie."""
    rng = np.random.default_rng(0)
    words = 530
    middles = 2 + np.arange(words)
    graph = Graph(
        np.concatenate([np.zeros(words), middles, [1]]),
        np.concatenate([middles, np.ones(words), [0]]),
        np.concatenate([rng.integers(3, size=2 * words), [NO_UNIT]]),
        rng.normal(size=2 * words + 1).round(),
        np.where(np.arange(words + 2) == 1, 0, -math.inf),
    )
    source = _source(rng.normal(size=(2, 4, 2, 3)).round(), device)
    lengths = np.array([4, 2])
    pruned = SearchBatch([graph] * 2, lengths, 2, False, 7, 1, max_active=200, margin=2)
    best = run_search(backend, source, pruned, 8)
    return _read(best, np.arange(len(graph.units)), 2)


def _search_trigram(backend: ModuleType, device: torch.device) -> list[Tensor]:
    """Four words of two units each in a prefix tree, under a trigram that backs off.

    `torch` composes nothing, so it searches the expanded graph. The state beam is just wide enough
    to leave the lattice whole.
    """
    rng = np.random.default_rng(0)
    ngrams = NgramStates(
        first=np.array([0, 4, 6, 8, 9], np.int32),
        leaves=np.array([0, 1, 2, 3, 1, 2, 0, 3, 1], np.int32),
        log_probs=-rng.random(9, np.float32),
        targets=np.array([1, 0, 2, 0, 0, 3, 1, 0, 0], np.int32),
        backoffs=-rng.random(4, np.float32),
        shorter=np.array([0, 0, 0, 2], np.int32),
        finals=-rng.random(4, np.float32),
        start=1,
    )
    tree = Graph(
        sources=[0, 0, 1, 1, 2, 2, 3, 4, 5, 6],
        targets=[1, 2, 3, 4, 5, 6, 0, 0, 0, 0],
        units=[0, 1, 1, 2, 0, 2, *[NO_UNIT] * 4],
        weights=np.zeros(10),
        finals=[0, *[-math.inf] * 6],
    )
    leaves = np.array([*[-1] * 6, 0, 1, 2, 3])
    spans = np.array([[0, 0], [0, 2], [2, 4], [0, 1], [1, 2], [2, 3], [3, 4]])
    graph = tree.compose(ngrams, leaves, spans, weight=1.5, between=-1)
    arcs = np.arange(10)
    if backend is torch_backend and (plain := graph.expand(100)):
        graph, arcs = plain
    batch = SearchBatch([graph], np.array([4]), 2, False, 20, 1, state_beam=2, margin=3)
    source = _source(rng.normal(size=(1, 4, 2, 3)) / 2, device)
    return _read(run_search(backend, source, batch, 8), arcs, 3)


def _source(scores: np.ndarray, device: torch.device) -> ScoreSource:
    uploaded = upload(scores.astype(np.float32), device)
    return ScoreSource(lambda start, stop: uploaded[:, start:stop], scores.shape[3], device)


def _read(search: Searched, arcs: np.ndarray, margin: float) -> list[Tensor]:
    """The scores, best paths and word posteriors, with the graph's arcs numbered as in `arcs`."""
    results = [np.stack([arcs[steps.arcs], steps.ends]) for steps in search.steps()]
    for each in filter(None, search.mentions(margin, 0.5, arcs.astype(np.int32) % 7)):
        results.append(np.bincount(each.words, each.shares * (each.frames + 1), 7))
    return [search.scores, *(torch.from_numpy(each.astype(float)) for each in results)]


SEARCH = Operation("search", __package__, _trial, fallback="numba")
