import contextlib
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from cubins import recorded_launches
from random_cases import random_graph
from sanitiser import sanitised
from segscore.kernels.semi_markov import (
    Graph,
    ScoreSource,
    SearchBatch,
    Trellis,
    semi_markov_search,
    triton_backend,
    triton_frames,
)


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def steps(result):
    paths = result.paths or []
    return [path and np.stack([path.arcs, path.starts, path.durations]).tolist() for path in paths]


def word_loop(words, units, seed=0):
    """One state with an arc to every word, and one with two from each. Most paths tie."""
    rng, middles = np.random.default_rng(seed), 2 + np.arange(words)
    return Graph(
        np.concatenate([0 * middles, middles, middles, [1]]),
        np.concatenate([middles, 0 * middles + 1, 0 * middles + 1, [0]]),
        np.concatenate([rng.integers(units, size=2 * words), np.full(words + 1, -1)]),
        rng.normal(size=3 * words + 1).round(),
        np.where(np.arange(words + 2) == 1, 0, -np.inf),
    )


def assert_matches_torch(scores, graph, lengths, device, watch=sanitised, **options):
    with watch():
        fast = semi_markov_search(scores.to(device), graph, lengths, backend="triton", **options)
    plain = semi_markov_search(scores, graph, lengths, backend="torch", **options)
    assert plain.scores.isfinite().any()
    torch.testing.assert_close(fast.scores.cpu(), plain.scores, atol=1e-4, rtol=0)
    assert steps(fast) == steps(plain)
    for found, expected in zip(fast.paths or [], plain.paths or [], strict=True):
        if expected is not None:
            np.testing.assert_allclose(found.scores, expected.scores, atol=1e-4)


@pytest.mark.parametrize("reduce", ["max", "logsum"])
@pytest.mark.parametrize("seed", range(2))
def test_triton_search_matches_torch_with_a_graph_for_each_item(seed, reduce, triton_device):
    graphs = [random_graph(3 * seed + b, 3 + 2 * b, 9 + 5 * b, 3) for b in range(3)]
    scores = noise(seed, 3, 3, 3, 6).permute(0, 3, 1, 2)  # no stride is as expected
    scores[scores < -1.5] = -math.inf
    scores[scores > 1.5] = math.nan
    assert_matches_torch(scores, graphs, [6, 0, 4], triton_device, reduce=reduce)


@pytest.mark.parametrize(("longest", "beam"), [(1, math.inf), (3, 2.0), (9, math.inf), (9, 1.0)])
def test_triton_search_breaks_ties_and_prunes_as_torch_does(longest, beam, triton_device):
    graph = random_graph(longest, 10, 40, 4, whole_numbers=True)
    scores = noise(longest, 2, 13, longest, 4).round()
    scores[1, 3:] = math.inf  # padding is never read
    assert_matches_torch(scores, graph, [13, 3], triton_device, beam=beam)


def test_of_segmentations_that_all_tie_the_shortest_segments_win(triton_device):
    graph = Graph.from_arcs([(0, 0, 0, -0.0), (0, 0, 1, 0.0)], {0: 0.0})
    scores = torch.tensor([-0.0, 0.0], device=triton_device).expand(1, 4, 3, 2)
    (path,) = semi_markov_search(scores, graph, backend="triton").paths
    assert path.segments == [(0, t, 1) for t in range(4)]


@pytest.mark.parametrize(("reduce", "team"), [("max", 1), ("max", 3), ("logsum", 2)])
def test_a_state_with_a_thousand_arcs_is_shared_out(reduce, team, triton_device, monkeypatch):
    monkeypatch.setattr(triton_backend, "_team", lambda *_: team)
    watch = sanitised if team == 1 else contextlib.nullcontext  # a team shares words by design
    scores = noise(0, 1, 4, 2, 5).round()
    assert_matches_torch(scores, word_loop(500, 5), [4], triton_device, watch, reduce=reduce)


@pytest.mark.parametrize("options", [{}, {"beam": 4.0}, {"reduce": "logsum"}])
def test_chunks_that_are_saved_and_run_again_change_no_bit(options, triton_device):
    graph, scores = word_loop(5, 4), (noise(1, 2, 10, 3, 4) - 60).to(triton_device)
    whole, tight = (
        semi_markov_search(scores, graph, [10, 3], backend="triton", memory_mb=mb, **options)
        for mb in (1, 1e-5)
    )
    assert whole.scores.isfinite().all() and torch.equal(whole.scores, tight.scores)
    assert steps(whole) == steps(tight)


def test_graphs_without_arcs_and_batches_without_frames_are_searched(triton_device):
    graphs = [Graph.from_arcs([], {0: -1.0}), Graph.from_arcs([(0, 1, -1, -2.0)], {1: 0.0})]
    assert_matches_torch(torch.zeros(2, 0, 2, 1), graphs, None, triton_device)
    assert_matches_torch(torch.zeros(2, 2, 2, 1), graphs[0], [0, 2], triton_device)


def test_lattices_and_final_scores_match_torch(triton_device):
    scores = noise(7, 2, 6, 2, 3).round()
    problem = SearchBatch([word_loop(4, 3), word_loop(3, 3, 1)], np.array([6, 3]), 2, False, 4.0, 1)

    def read(backend, device):
        source = ScoreSource(lambda a, b: scores[:, a:b].to(device), 3, device)
        search = Trellis(source, problem, backend, 1e-3)
        return search.ends().tolist(), [
            sorted(
                zip(each.arcs, each.frames[each.sources], each.frames[each.targets], strict=True)
            )
            for each in search.lattices(2.5)
        ]

    assert read("triton", triton_device) == read("torch", torch.device("cpu"))


def test_a_search_is_two_launches_however_many_frames_it_has(triton_device):
    with recorded_launches(run=True) as launches:
        scores = noise(0, 1, 12, 2, 2).to(triton_device)
        semi_markov_search(scores, word_loop(2, 2), backend="triton")
    assert [name for _, name, *_ in launches] == ["run_frames", "follow"]


def test_a_team_whose_programs_run_at_the_same_time_finds_the_same_path(triton_device, monkeypatch):
    monkeypatch.setattr(triton_backend, "_team", lambda *_: 3)
    if triton_device.type == "cpu":
        monkeypatch.setattr(triton_frames, "run_frames", InThreads(triton_frames.run_frames))
    scores = noise(2, 1, 5, 2, 5)
    assert_matches_torch(scores, word_loop(150, 5), [5], triton_device, contextlib.nullcontext)


@pytest.mark.parametrize("reduce", ["max", "logsum"])
def test_a_search_gives_the_same_bits_every_time(reduce, triton_device):
    """On a GPU this fills every multiprocessor, which is when a race would show."""
    words, frames, repeats = (30_000, 100, 10) if triton_device.type == "cuda" else (70, 3, 2)
    graph, scores = word_loop(words, 50), noise(3, 2, frames, 4, 50).round().to(triton_device)
    plain, first, *others = (
        semi_markov_search(scores, graph, backend=backend, reduce=reduce)
        for backend in ["torch"] + ["triton"] * repeats
    )
    torch.testing.assert_close(first.scores, plain.scores, atol=1e-4, rtol=1e-4)
    assert all(torch.equal(other.scores, first.scores) for other in others)
    assert all(steps(each) == steps(plain) for each in (first, *others))


class InThreads:
    """The interpreter runs programs in turn. This runs those of a single item in a thread each."""

    def __init__(self, kernel):
        self.kernel = kernel

    def __getitem__(self, grid):
        from triton.runtime import interpreter

        def program(args, options):
            with np.errstate(all="ignore"):
                self.kernel[(1,)](*args, **options)

        def launch(*args, **options):
            # Else the first thread to finish would take the interpreter away from the others.
            scope, interval = interpreter._patch_lang(self.kernel.fn), sys.getswitchinterval()
            sys.setswitchinterval(5e-4)
            try:
                with ThreadPoolExecutor(grid[0]) as pool:
                    list(pool.map(program, [args] * grid[0], [options] * grid[0]))
            finally:
                sys.setswitchinterval(interval)
                scope.restore()

        return launch
