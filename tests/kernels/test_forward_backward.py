import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from random_cases import every_path, random_graph
from sanitiser import sanitised
from segscore.kernels import guard
from segscore.kernels.semi_markov import Graph, semi_markov_search
from segscore.kernels.semi_markov.forward_backward.layout import lay_out
from segscore.kernels.semi_markov.forward_backward.trial import FORWARD_BACKWARD


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def learnt(graph):
    """The same graph, and the tensors of its weights and finals."""
    leaves = [torch.tensor(each, requires_grad=True) for each in (graph.weights, graph.finals)]
    return Graph(graph.sources, graph.targets, graph.units, *leaves), leaves


def differentiate(scores, graphs, lengths, backend, **options):
    """The totals, and the gradients of a signed sum of them: for scores, then for each graph."""
    twins = {graph: learnt(graph) for graph in graphs}
    scores = scores.detach().requires_grad_()
    options = {"reduce": "logsum", "backend": backend} | options
    totals = semi_markov_search(scores, [twins[g][0] for g in graphs], lengths, **options).scores
    leaves = [scores, *(leaf for _, own in twins.values() for leaf in own)]
    scales = torch.arange(len(graphs), device=totals.device).cos().double()
    gradients = torch.autograd.grad(totals, leaves, scales, materialize_grads=True)
    return [each.detach().cpu().double() for each in (totals, *gradients)]


def assert_equals_plain(scores, graphs, lengths, backend="numba", device="cpu", atol=2e-4):
    with sanitised():
        found = differentiate(scores.to(device), graphs, lengths, backend)
    expected = differentiate(scores.double(), graphs, lengths, "torch")
    assert expected[0].isfinite().any()
    torch.testing.assert_close(found, expected, atol=atol, rtol=1e-4)


@pytest.fixture(params=["numba", "triton"])
def fast(request):
    """A fast back end, and its device."""
    is_triton = request.param == "triton"
    return request.param, request.getfixturevalue("triton_device") if is_triton else "cpu"


@pytest.mark.parametrize("reduce", ["logsum", "max"])
@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("seed", range(6))
def test_gradients_are_the_expected_counts_over_all_paths(seed, backend, reduce):
    graph, scores, lengths = random_graph(seed, 3, 8, 2), noise(seed, 2, 4, 3, 2), [4, 2]
    totals, *found = differentiate(scores, [graph] * 2, lengths, backend, reduce=reduce)
    segments, arcs, finals = expected = [torch.zeros_like(each) for each in found]
    for b, length in enumerate(lengths):
        paths = list(every_path(scores[b].numpy(), graph, length))
        paths = sorted(paths)[-1:] if reduce == "max" else paths
        total = logsumexp([score for score, _ in paths]) if paths else -math.inf
        assert totals[b] == pytest.approx(total, abs=1e-4)
        for score, path in paths:
            share = math.cos(b) * math.exp(score - total)
            finals[graph.targets[path[-1][0]]] += share
            for arc, t, d in path:
                arcs[arc] += share
                if d:
                    segments[b, t, d - 1, graph.units[arc]] += share
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_gradients_equal_finite_differences(fast):
    backend, device = fast
    shapes = (2, 3, 2, 4), (4, 4), (4,), (2,)
    inputs = [noise(0, *shape).double().to(device).requires_grad_() for shape in shapes]

    def add_paths(scores, transitions, weights, finals):
        own = Graph([0, 0, 1, 1], [1, 1, 1, 0], [0, -1, 0, 2], weights, finals)
        graphs = [Graph.fully_connected(transitions), own]
        return semi_markov_search(scores, graphs, [3, 2], reduce="logsum", backend=backend).scores

    assert torch.autograd.gradcheck(add_paths, inputs, fast_mode=backend == "triton")


@pytest.mark.parametrize("spread", [1, 80])
@pytest.mark.parametrize("layout", [(0, 1, 2, 3), (1, 3, 0, 2)], ids=["contiguous", "permuted"])
@pytest.mark.parametrize(("longest", "units"), [(1, 3), (5, 37)])
def test_numba_equals_torch_on_shared_and_own_graphs(longest, units, layout, spread):
    graphs = [random_graph(0, 12, 150, units)] * 19 + [
        random_graph(s, 9, 40, units) for s in (1, 2)
    ]
    scores = spread * noise(0, 21, 17, longest, units)
    scores[scores < -1.5 * spread], scores[scores > 2 * spread] = -math.inf, math.nan
    lengths = [(17 + 5 * b) % 18 for b in range(21)]
    for b, length in enumerate(lengths):
        scores[b, length:] = math.inf  # padding is never read
    scores = scores.permute(layout).contiguous().permute(np.argsort(layout).tolist())
    assert_equals_plain(scores, graphs, lengths, atol=2e-4 if spread == 1 else 2e-3)


@pytest.mark.parametrize("spread", [1, 80])
def test_triton_equals_torch_on_shared_and_own_graphs(spread, triton_device):
    graphs = [random_graph(0, 4, 30, 3), *[random_graph(1, 3, 9, 3)] * 2]
    scores = spread * noise(0, 3, 3, 3, 5).permute(0, 3, 1, 2)
    scores[scores < -1.5 * spread], scores[scores > 1.5 * spread] = -math.inf, math.nan
    scores[2, 2:] = math.inf
    assert_equals_plain(scores, graphs, [5, 0, 2], "triton", triton_device)


@pytest.mark.parametrize("end", ["sources", "targets"])
def test_arcs_that_share_a_unit_and_an_end_share_one_sum_over_durations(end, fast):
    ends = dict(zip(("sources", "targets"), np.indices((5, 5)).reshape(2, -1), strict=True))
    graph = Graph(**ends, units=ends[end], weights=noise(0, 25), finals=np.zeros(5))
    assert np.diff(lay_out(graph).first)[1::2].sum() == 5
    assert_equals_plain(noise(1, 2, 3, 2, 5), [graph] * 2, [3, 2], *fast)


@pytest.mark.parametrize("batch", [1, 2])
def test_the_only_path_is_found_however_far_it_lies_below_a_dead_end(batch, fast):
    """Unit 0 is far better at every frame, but no path through it can end."""
    (backend, device), middles = fast, range(2, 7)
    arcs = [(0, 1, 0, 0.0), (1, 1, 0, 0.0), *((0, s, 1, 0.0) for s in middles)]
    graph = Graph.from_arcs(arcs + [(s, 0, -1, -math.log(5)) for s in middles], {0: 0.0})
    scores = torch.tensor([0.0, -500.0], device=device).expand(batch, 4, 1, 2)
    totals, gradient, *_ = differentiate(scores, [graph] * batch, None, backend)
    assert totals.tolist() == pytest.approx([-2000] * batch)
    assert gradient[0].ravel().tolist() == pytest.approx([0, 1] * 4, abs=1e-3)


@pytest.mark.parametrize("weight", [-math.inf, -1e4, -30.0, 30.0, 200.0])
def test_weights_of_any_size_may_meet_at_a_node(weight):
    transitions = noise(0, 6, 6)
    transitions[1], transitions[2:4, 4] = weight, weight
    graph = Graph.fully_connected(transitions)
    chained = Graph(
        graph.sources,
        graph.targets,
        graph.units,
        graph.weights + (graph.units >= 0) * 90,
        graph.finals,
    )
    assert_equals_plain(noise(1, 4, 6, 2, 6), [graph, graph, chained, chained], None, atol=1e-3)


def test_a_duration_that_is_ruled_out_by_a_finite_score_costs_no_precision():
    scores, graph = noise(0, 2, 12, 3, 4), Graph.fully_connected(noise(1, 4, 4))
    scores[:, :, 0] = -1e9
    ruled_out = scores.masked_fill(scores < -1e8, -math.inf)
    found, expected = (differentiate(s, [graph] * 2, None, "numba") for s in (scores, ruled_out))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_long_items_with_large_scores_keep_their_posteriors():
    scores, graph = noise(0, 2, 20_000, 2, 3) - 60, Graph.fully_connected(noise(1, 3, 3))
    scores[:, :, 1] -= 60
    single, double = (
        differentiate(s, [graph] * 2, None, "numba") for s in (scores, scores.double())
    )
    torch.testing.assert_close(single[0], double[0], atol=0.05, rtol=0)
    torch.testing.assert_close(single[1], double[1], atol=3e-3, rtol=0)


def test_graphs_without_arcs_and_batches_without_frames_or_paths_are_summed(fast):
    backend, device = fast
    graphs = [*[Graph.from_arcs([], {0: -1.0})] * 2, Graph.from_arcs([(0, 1, -1, -2.0)], {1: 0.0})]
    for frames, expected in ((0, [-1, -1, -2]), (2, [-math.inf] * 3)):
        scores = torch.zeros(3, frames, 2, 1, device=device)
        totals, *gradients = differentiate(scores, graphs, None, backend)
        assert totals.tolist() == expected
        assert gradients[3].tolist() == pytest.approx([0 if frames else math.cos(2)])
        assert not gradients[0].any()


def test_a_sum_without_gradients_keeps_few_frames_and_is_the_same(fast):
    backend, device = fast
    scores, graph = noise(0, 2, 7, 2, 3).to(device), Graph.fully_connected(noise(1, 3, 3))
    with sanitised():
        found = semi_markov_search(scores, graph, [7, 5], reduce="logsum", backend=backend).scores
    assert torch.equal(found.cpu(), differentiate(scores, [graph] * 2, [7, 5], backend)[0])


def test_threads_and_a_second_backward_pass_change_no_bit():
    scores = noise(0, 40, 9, 2, 3).requires_grad_()
    graph, leaves = learnt(random_graph(0, 5, 30, 3))
    results = []
    for threads in (1, 3):
        total = semi_markov_search(scores, graph, reduce="logsum", threads=threads).scores.sum()
        results += [torch.autograd.grad(total, [scores, *leaves], retain_graph=True) for _ in "12"]
    torch.testing.assert_close(results, results[:1] * 4, atol=0, rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_trial_passes_where_the_caller_has_turned_gradients_off(mode):
    with mode():
        assert FORWARD_BACKWARD.fault("numba", torch.device("cpu")) is None


@pytest.mark.parametrize("fault", [None, "no compiler"])
def test_a_gpu_gets_its_gradients_from_triton_or_else_from_the_cpu(fault, gpus):
    device = torch.device("cuda", 1)
    guard._verdicts[device]["forward-backward"] = fault
    scores, graphs = noise(0, 2, 3, 2, 3), [random_graph(1, 3, 9, 3)] * 2
    found = differentiate(scores.to(device), graphs, [3, 2], "auto")
    expected = differentiate(scores, graphs, [3, 2], "numba")
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert [*gpus.launches] == ([] if fault else ["sum_forward", "sum_backward"])
    assert not gpus.unordered and (fault or not gpus.waits["Recursion.backward"])
