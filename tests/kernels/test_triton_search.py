import itertools
import math

import numpy as np
import pytest
import torch

from cubins import recorded_launches
from ngram_tables import LEXICON, RULES, pruned_table, written
from random_cases import random_graph
from sanitiser import sanitised
from segscore.graphs.lm_graph import LmGraph
from segscore.kernels.semi_markov import (
    Graph,
    ScoreSource,
    SearchBatch,
    Trellis,
    semi_markov_search,
    workspace,
)
from segscore.models.context import ContextDependency


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch, triton_device):
    """So that tiny cases take several blocks and several prunings."""
    monkeypatch.setattr(workspace, "INTERPRETED_LANES", 64)
    monkeypatch.setattr(workspace, "WINDOW", 2)
    monkeypatch.setattr(workspace, "_WINDOW_LINKS", 0)
    monkeypatch.setattr(workspace.Plan, "_doublings", {})


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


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


def searched(scores, graphs, lengths, backend, memory_mb=64, beam=math.inf, **more):
    source = ScoreSource(lambda a, b: scores[:, a:b], scores.shape[3], scores.device)
    graphs = graphs if isinstance(graphs, list) else [graphs] * len(lengths)
    batch = SearchBatch(graphs, np.array(lengths), scores.shape[2], False, beam, 1, **more)
    return Trellis(source, batch, backend, memory_mb)


def steps(paths):
    return [path and np.stack([path.arcs, path.starts, path.durations]).tolist() for path in paths]


def edges(lattice):
    """Each edge, with all that the lattice says about it and its ends, in a fixed order."""
    source, target = lattice.sources, lattice.targets
    assert (target < source).all() and (np.diff(source) >= 0).all()
    table = np.stack([
        lattice.arcs, lattice.frames[source], lattice.frames[target], lattice.scores,
        lattice.alphas[source], lattice.betas[target], lattice.finals[target],
    ])  # fmt: skip
    return table[:, np.lexsort(table[::-1].round(2))]


def assert_same(device, scores, graphs, lengths, other="torch", **options):
    """Totals and paths; with a `margin`, lattices and posteriors too."""
    with sanitised():
        fast = searched(scores.to(device), graphs, lengths, "triton", **options)
        plain = searched(scores, graphs, lengths, other, **options)
        assert np.isfinite(plain.totals).any()
        np.testing.assert_allclose(fast.totals, plain.totals, atol=1e-4)
        paths = fast.paths(), plain.paths()
        assert steps(paths[0]) == steps(paths[1])
        for found, expected in zip(*(filter(None, each) for each in paths), strict=True):
            np.testing.assert_allclose(found.scores, expected.scores, atol=1e-4)
        if (margin := options.get("margin")) is None:
            return fast, plain
        lattices = (filter(None, each.lattices(margin)) for each in (fast, plain))
        for found, expected in zip(*lattices, strict=True):
            np.testing.assert_allclose(edges(found), edges(expected), atol=1e-4)
            assert expected.complete or not found.complete
        if isinstance(graphs, Graph):
            words = np.arange(len(graphs.units), dtype=np.int32) % 4 - 1
            heard = (filter(None, each.mentions(margin, 0.7, words)) for each in (fast, plain))
            for pair in zip(*heard, strict=True):
                tables = (np.bincount(3 * m.frames + m.words, m.shares, 999) for m in pair)
                np.testing.assert_allclose(*tables, atol=1e-4)
    return fast, plain


def test_triton_search_matches_torch_with_a_graph_for_each_item(triton_device):
    graphs = [random_graph(b, 3 + 2 * b, 9 + 5 * b, 3) for b in range(3)]
    scores = noise(0, 3, 3, 3, 5).permute(0, 3, 1, 2)  # no stride is as expected
    scores[scores < -1.5] = -math.inf
    scores[scores > 1.5] = math.nan
    fast, plain = assert_same(triton_device, scores, graphs, [4, 0, 2], margin=1.5)
    torch.testing.assert_close(fast.ends().cpu(), plain.ends(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("longest", "pruning"),
    [
        (1, {}),
        (3, {"beam": 2.0, "margin": 2.5}),
        (5, {"beam": 9.0, "max_active": 3, "entry_beam": 8.0, "margin": 1.5}),
    ],
    ids=str,
)
def test_triton_search_breaks_ties_and_prunes_as_torch_does(longest, pruning, triton_device):
    graph = random_graph(longest, 10, 40, 4, whole_numbers=True)
    scores = noise(longest, 2, 7, longest, 4).round()
    scores[1, 1:] = math.inf  # padding is never read
    assert_same(triton_device, scores, graph, [longest + 2, 1], memory_mb=0, **pruning)


def test_of_segmentations_that_all_tie_the_shortest_segments_win(triton_device):
    graph = Graph.from_arcs([(0, 0, 0, -0.0), (0, 0, 1, 0.0)], {0: 0.0})
    scores = torch.tensor([-0.0, 0.0], device=triton_device).expand(1, 4, 3, 2)
    (path,) = semi_markov_search(scores, graph, backend="triton").paths
    assert path.segments == [(0, t, 1) for t in range(4)]


def test_a_chain_of_arcs_without_a_unit_is_followed_level_by_level(triton_device):
    """Each state is also reached by a segment and by a short cut, and they tie."""
    arcs = [(s, s + 1, -1, 1.0) for s in range(4)] + [(s, s + 2, -1, 2.0) for s in range(3)]
    graph = Graph.from_arcs(arcs + [(4, s, 0, s - 1.0) for s in range(5)], {4: 0.0})
    assert_same(triton_device, torch.zeros(1, 2, 2, 1), graph, [2], margin=9.0)


def test_graphs_without_arcs_and_batches_without_frames_or_paths_are_searched(triton_device):
    graphs = [Graph.from_arcs([], {0: -1.0}), Graph.from_arcs([(0, 1, -1, -2.0)], {1: 0.0})]
    assert_same(triton_device, torch.zeros(2, 0, 2, 1), graphs, [0, 0])
    assert_same(triton_device, torch.zeros(2, 2, 2, 1), graphs[0], [2, 0], margin=1.0)
    lost = searched(torch.zeros(1, 1, 1, 1, device=triton_device), graphs[0], [1], "triton")
    assert lost.paths() == lost.lattices(1.0) == lost.mentions(1.0, 1.0, np.zeros(0)) == [None]


def test_a_lattice_of_another_margin_is_made_by_searching_again(triton_device):
    scores, graph = noise(7, 2, 3, 2, 3), word_loop(2, 3)
    fast, plain = assert_same(triton_device, scores, graph, [2, 3])
    (_, found), (_, expected) = (each.lattices(math.inf, [1]) for each in (fast, plain))
    np.testing.assert_allclose(edges(found), edges(expected), atol=1e-4)
    assert found.complete


@pytest.mark.parametrize("lacking", ["cells", "entries", "passing", "links"])
def test_a_search_that_runs_out_of_room_is_repeated_with_more(lacking, triton_device, monkeypatch):
    room, grown = workspace.Plan.room, []

    def cramped(plan, length):
        return room(plan, length)._replace(**{} if grown else {lacking: 16})

    monkeypatch.setattr(workspace.Plan, "room", cramped)
    monkeypatch.setattr(workspace.Plan, "grow", lambda _, faults: grown.append(faults))
    assert_same(triton_device, noise(0, 1, 2, 2, 5).round(), word_loop(70, 5), [2], beam=9.0)
    assert grown == [getattr(workspace, lacking.upper())]


def test_room_that_was_too_small_stays_doubled():
    batch = SearchBatch([word_loop(9000, 2)], np.array([9]), 4, False, 9.0, 1, max_active=8)
    before = workspace.Plan(batch).room(9)
    workspace.Plan(batch).grow(workspace.CELLS | workspace.PASSING)
    doubled = before._replace(cells=2 * before.cells, passing=2 * before.passing)
    assert workspace.Plan(batch).room(9) == doubled


def test_the_plan_counts_the_bytes_that_are_allocated():
    batch = SearchBatch([word_loop(900, 2)], np.array([500]), 4, False, 9.0, 1, margin=3.0)
    plan = workspace.Plan(batch)
    space = workspace.allocate(batch, plan.room(500), np.zeros(1, int), torch.device("cpu"))
    tensors = [t for part in space for t in (part if isinstance(part, tuple) else [part])]
    assert plan.bytes(500) == pytest.approx(sum(tensor.nbytes for tensor in tensors), rel=0.01)


def test_a_table_that_fills_with_nodes_long_dead_is_built_anew(triton_device, monkeypatch):
    room = workspace.Plan.room
    monkeypatch.setattr(workspace.Plan, "room", lambda *a: room(*a)._replace(cells=16))
    monkeypatch.delattr(workspace.Plan, "grow")
    states = [0, *range(16, 160, 16), 1, 2]  # most start at the same cell
    chain = [(a, b, 0, 0.0) for a, b in itertools.pairwise(states)]
    graph = Graph.from_arcs(chain, {2: 0.0})
    assert_same(triton_device, noise(1, 1, 11, 1, 1), graph, [11], margin=1.0)


@pytest.mark.parametrize(
    ("seed", "longest", "pruning"),
    [
        (2, 2, {"beam": 12.0, "entry_beam": 12.0, "state_beam": 2.0, "max_active": 9}),
        (3, 1, {"beam": 9.0}),
    ],
)
def test_an_ngram_model_is_composed_as_on_the_cpu(seed, longest, pruning, triton_device, tmp_path):
    lm, context = written(tmp_path, pruned_table(seed)), ContextDependency((RULES,), True, 0.4)
    graph = LmGraph.build(lm, LEXICON, context).apply_weights(1.5, 0.2)
    scores = 2 * noise(seed, 1, 7, longest, 6)
    scores[scores < -3] = -math.inf
    assert_same(
        triton_device, scores, graph.graph, [3 + 2 * longest], "numba", margin=6.0, **pruning
    )


def test_launches_depend_on_the_frames_and_not_on_the_items(triton_device, monkeypatch):
    monkeypatch.setattr(workspace, "WINDOW", 32)
    with recorded_launches() as launches:
        searched(
            torch.zeros(50, 70, 2, 2, device=triton_device), word_loop(2, 2), [70] * 50, "triton"
        )
    names = [name for _, name, *_ in launches]
    assert names == [*["run_frames", "prune"] * 2, "run_frames", "finish", "prune", "follow"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="the interpreter runs lanes in turn")
def test_a_search_that_fills_the_gpu_gives_the_same_bits_every_time(triton_device):
    graph, scores = word_loop(3000, 50), noise(3, 300, 40, 4, 50).round().to(triton_device)
    lengths, words = [40] * 300, np.arange(9001, dtype=np.int32)

    def bits():
        best = searched(scores, graph, lengths, "triton", beam=9.0, max_active=900, margin=0.5)
        shares = [each.shares.tolist() for each in best.mentions(0.5, 1.0, words)]
        return steps(best.paths()), shares

    first = bits()
    assert all(bits() == first for _ in range(5))
    assert_same(triton_device, scores[:2].cpu(), graph, [40, 9], beam=9.0, max_active=900)
