import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from random_cases import every_path, random_graph
from segscore.errors import InputError
from segscore.kernels.semi_markov import (
    Graph,
    ScoreSource,
    SearchBatch,
    Trellis,
    semi_markov_search,
)

BACKENDS = ["torch", "numba"]
LOOPS = Graph.from_arcs(
    [(0, 2, 0, -0.3), (2, 1, -1, 0.4), (1, 1, 1, -1.0), (1, 0, -1, -0.7), (2, 0, 1, 0.1)],
    {0: -0.5, 1: 0.2},
)


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def steps(path):
    if path is not None:
        return list(
            zip(*(v.tolist() for v in (path.arcs, path.starts, path.durations)), strict=True)
        )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(25))
def test_search_equals_enumeration_of_all_segmentations(seed, backend):
    graphs = [random_graph(3 * seed + b, 2 + b, 4 + 2 * b, 3) for b in range(3)]
    scores, lengths = noise(seed, 3, 5, 3, 3), [4, 5, seed % 4]
    scores[scores < -1.5] = -math.inf
    best = semi_markov_search(scores, graphs, lengths, backend=backend)
    total = semi_markov_search(scores, graphs, lengths, backend=backend, reduce="logsum")
    for b, graph in enumerate(graphs):
        paths = list(every_path(scores[b].numpy(), graph, lengths[b]))
        score, path = max(paths, default=(-math.inf, None))
        assert float(best.scores[b]) == pytest.approx(score, abs=1e-4)
        assert steps(best.paths[b]) == path
        expected = logsumexp([score for score, _ in paths]) if paths else -math.inf
        assert float(total.scores[b]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("beam", [math.inf, 2.5])
@pytest.mark.parametrize("longest", [1, 17, 40])
@pytest.mark.parametrize("seed", range(4))
def test_back_ends_agree_even_where_paths_tie(seed, longest, beam):
    graph = random_graph(seed, 30, 150, 7, whole_numbers=True)
    scores, lengths = noise(seed, 3, 63, longest, 7).round(), [63, 32, 1]
    scores[1, 32:] = math.nan
    plain, fast = (
        semi_markov_search(scores, graph, lengths, beam=beam, backend=b) for b in BACKENDS
    )
    assert plain.scores.isfinite().any()
    assert torch.equal(plain.scores, fast.scores)
    assert list(map(steps, plain.paths)) == list(map(steps, fast.paths))


def test_a_graph_larger_than_the_first_allocation_is_searched_whole():
    graph, scores = random_graph(0, 3000, 15000, 5), noise(0, 1, 24, 4, 5)
    plain, fast = (semi_markov_search(scores, graph, backend=b) for b in BACKENDS)
    assert steps(plain.paths[0]) and steps(plain.paths[0]) == steps(fast.paths[0])


@pytest.mark.parametrize("backend", BACKENDS)
def test_chunks_threads_batch_and_order_change_no_result(backend):
    graph, scores, lengths = random_graph(5, 12, 50, 4), noise(1, 3, 120, 6, 4), [120, 49, 96]
    whole = semi_markov_search(scores, graph, lengths, backend=backend, threads=2)
    tight = semi_markov_search(
        scores.flip(0), graph, lengths[::-1], backend=backend, memory_mb=0.01, threads=1
    )
    assert torch.equal(whole.scores, tight.scores.flip(0))
    assert list(map(steps, whole.paths)) == list(map(steps, tight.paths[::-1]))
    alone = semi_markov_search(scores[1:2, :49], graph, backend=backend)
    assert steps(alone.paths[0]) and steps(alone.paths[0]) == steps(whole.paths[1])


def test_the_gradient_of_the_log_sum_is_each_segments_posterior():
    graph, scores = LOOPS, noise(2, 2, 4, 3, 2).requires_grad_()
    total = semi_markov_search(scores, graph, [4, 2], reduce="logsum").scores
    total.sum().backward()
    expected = torch.zeros_like(scores)
    for b, length in enumerate([4, 2]):
        for score, path in every_path(scores[b].detach().numpy(), graph, length):
            for arc, t, d in path:
                if d:
                    expected[b, t, d - 1, graph.units[arc]] += math.exp(score - total[b].item())
    assert expected.sum() > 2
    torch.testing.assert_close(scores.grad, expected, atol=1e-5, rtol=1e-4)


def test_an_impossible_item_has_no_path_and_a_zero_gradient():
    graph, scores = Graph.from_arcs([(0, 1, 0, 0.0)], {1: 0.0}), noise(0, 2, 5, 2, 1)
    result = semi_markov_search(scores, graph, [5, 2])
    assert result.paths[0] is None and result.paths[1].segments == [(0, 0, 2)]
    scores.requires_grad_()
    semi_markov_search(scores, graph, [5, 2], reduce="logsum").scores.sum().backward()
    assert scores.grad[0].abs().sum() == 0 and scores.grad[1, 0, 1, 0] == 1


def test_an_hour_of_frames_does_not_drift():
    scores = noise(0, 1, 360_000, 1, 1) - 60
    result = semi_markov_search(scores, Graph.from_arcs([(0, 0, 0, 0.0)], {0: 0.0}), memory_mb=1)
    assert float(result.scores) == pytest.approx(float(scores.double().sum()), abs=0.2)


@pytest.mark.parametrize("beam", [math.inf, 3.5])
@pytest.mark.parametrize("shuffled", [False, True])
def test_back_ends_agree_on_wide_transition_matrices_that_are_full_of_ties(beam, shuffled):
    scores, graph = noise(0, 2, 40, 19, 37).round(), Graph.fully_connected(noise(1, 37, 37).round())
    if shuffled:
        order = np.random.default_rng(0).permutation(len(graph.units))
        arcs = (graph.sources, graph.targets, graph.units, graph.weights)
        graph = Graph(*(column[order] for column in arcs), graph.finals)
    plain, fast = (semi_markov_search(scores, graph, beam=beam, backend=b) for b in BACKENDS)
    assert fast.scores.tolist() == plain.scores.tolist()
    assert [p.arcs.tolist() for p in fast.paths] == [p.arcs.tolist() for p in plain.paths]


def test_a_fully_connected_graph_scores_each_transition():
    scores, transitions = noise(3, 1, 12, 3, 4), noise(4, 4, 4)
    arcs = [(0, v + 1, v, 0.0) for v in range(4)]
    arcs += [(u + 1, v + 1, v, float(transitions[u, v])) for u in range(4) for v in range(4)]
    plain = semi_markov_search(scores, Graph.from_arcs(arcs, dict.fromkeys(range(1, 5), 0.0)))
    short = semi_markov_search(scores, Graph.fully_connected(transitions))
    assert short.paths[0].segments == plain.paths[0].segments
    assert float(short.scores) == pytest.approx(float(plain.scores), abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("memory_mb", [1e-4, 1])
def test_a_lattice_holds_exactly_the_segments_of_paths_within_its_margin(backend, memory_mb):
    graph, scores = LOOPS, noise(7, 1, 6, 2, 2)
    paths = list(every_path(scores[0].numpy(), graph, 6))
    source = ScoreSource(lambda a, b: scores[:, a:b], 2, scores.device)
    problem = SearchBatch([graph], np.array([6]), 2, False, math.inf, 1)
    search = Trellis(source, problem, backend, memory_mb)
    for margin in (2.0, math.inf):
        (lattice,) = search.lattices(margin)
        starts, ends = lattice.frames[lattice.sources], lattice.frames[lattice.targets]
        near = {step for score, path in paths if score >= max(paths)[0] - margin for step in path}
        assert set(zip(lattice.arcs, starts, ends - starts, strict=True)) == near
        assert lattice.complete == (margin == math.inf)


def test_bad_graphs_and_shapes_are_refused_by_cause():
    with pytest.raises(InputError, match="form a cycle"):
        Graph.from_arcs([(0, 1, -1, 0.0), (1, 0, -1, 0.0)], {1: 0.0})
    with pytest.raises(InputError, match="state outside"):
        Graph([0], [2], [0], [0.0], [0.0])
    with pytest.raises(InputError, match="uses unit 3, but scores have only U=2"):
        semi_markov_search(torch.zeros(1, 2, 2, 2), Graph.from_arcs([(0, 0, 3, 0.0)], {0: 0.0}))


@pytest.mark.parametrize("max_active", [3, 5, 9])
@pytest.mark.parametrize("seed", range(3))
def test_a_cap_keeps_the_best_states_of_each_frame_and_all_that_tie_with_them(seed, max_active):
    graph, scores = random_graph(seed, 30, 150, 7, whole_numbers=True), noise(seed, 1, 40, 3, 7)
    scores = (3 * scores).round()
    source = ScoreSource(lambda a, b: scores[:, a:b], 7, scores.device)
    search = SearchBatch([graph], np.array([40]), 3, False, 20.0, 1, max_active, 18.0)
    found = []
    for backend in BACKENDS:
        trellis = Trellis(source, search, backend, 64)
        tokens = trellis._searched._chunks[0][2].tokens(0)
        frames = list(map(slice, tokens.first, tokens.first[1:]))
        found.append([sorted(zip(tokens.states[t], tokens.scores[t], strict=True)) for t in frames])
    for frame in frames[1:]:
        ends = tokens.scores[frame][graph.units[tokens.pointers[frame] // 3] >= 0]
        assert (ends > ends.min(initial=0)).sum() < max_active
    assert found[0] == found[1] and max(map(len, found[0])) > max_active


@pytest.mark.parametrize("memory_mb", [0.01, 512])
@pytest.mark.parametrize(("units", "longest"), [(16, 1), (17, 5), (50, 30)])
def test_the_dense_loop_gives_the_paths_and_lattices_of_the_definition(units, longest, memory_mb):
    scores, transitions = noise(units, 4, 70, longest, units + 1).round(), noise(1, units, units)
    scores[scores < -1], scores[1, 9:], scores[3, 5 - longest :] = -math.inf, math.nan, -math.inf
    graph = Graph.fully_connected(transitions.round().where(transitions > -1, -math.inf))
    source = ScoreSource(lambda a, b: scores[:, a:b], units + 1, scores.device)
    search = SearchBatch([graph] * 4, np.array([70, 9, 0, 70]), longest, False, math.inf, 1)
    plain, fast = (Trellis(source, search, backend, memory_mb) for backend in BACKENDS)
    assert plain.totals[0] > 0 and plain.totals.tolist() == fast.totals.tolist()
    assert list(map(steps, plain.paths())) == list(map(steps, fast.paths()))
    one, other = (each.lattices(0.5)[1] for each in (plain, fast))
    assert len(one.arcs) and sorted(one.arcs) == sorted(other.arcs)


@pytest.mark.parametrize("reduce", ["max", "logsum"])
def test_a_graphs_weights_get_their_gradients(reduce):
    draw = torch.Generator().manual_seed(0)
    scores, transitions, weights, finals = (
        torch.randn(shape, generator=draw, dtype=torch.float64)
        for shape in ((2, 5, 2, 3), (3, 3), (4,), (2,))
    )

    def search(transitions, weights, finals):
        own = Graph([0, 0, 1, 1], [1, 1, 1, 0], [0, -1, 1, 2], weights, finals)
        graphs = [Graph.fully_connected(transitions), own]
        return semi_markov_search(scores, graphs, [5, 4], reduce=reduce).scores

    leaves = [each.requires_grad_() for each in (transitions, weights, finals)]
    assert torch.autograd.gradcheck(search, leaves)
