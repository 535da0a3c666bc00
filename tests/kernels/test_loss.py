import collections
import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from random_cases import every_path, random_graph
from segscore import (
    Graph,
    InputError,
    SemiMarkovLoss,
    build_label_graph,
    estimate_ngram_graph,
    intersect_graphs,
)

SENTENCES = [[0, 1], [0, 1, 1], [1], []]


def noise(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def weigh_sequences(graph, length, units):
    """The summed probability of each sequence of this many units, by enumeration."""
    sums = collections.Counter()
    for score, path in every_path(np.zeros((length, 1, units)), graph, length):
        sums[tuple(int(graph.units[arc]) for arc, _, d in path if d)] += math.exp(score)
    return sums


@pytest.mark.parametrize("seed", range(12))
def test_an_intersection_weighs_each_sequence_by_the_product_of_its_weights(seed):
    graphs = random_graph(seed, 4, 10, 2), random_graph(seed + 50, 3, 9, 2)
    for length in range(4):
        one, other, both = (
            weigh_sequences(g, length, 2) for g in (*graphs, intersect_graphs(*graphs))
        )
        expected = {units: one[units] * other[units] for units in one.keys() & other.keys()}
        assert dict(both) == pytest.approx(expected, rel=1e-4)


def test_an_intersection_keeps_no_dead_end():
    graph = intersect_graphs(build_label_graph([3, 1]), Graph.fully_connected(torch.zeros(50, 50)))
    assert graph.states == 5


def test_blanks_may_lie_around_labels_in_one_way_each():
    found = weigh_sequences(build_label_graph([1, 1], blank=0), 3, 2)
    assert found == {(0, 1, 1): 1, (1, 0, 1): 1, (1, 1, 0): 1}


@pytest.mark.parametrize("sentences", [SENTENCES, []])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_an_ngram_graphs_paths_add_up_to_one(order, sentences):
    graph = estimate_ngram_graph(sentences, 3, order=order)
    steps = np.zeros((graph.states, graph.states))
    np.add.at(steps, (graph.sources, graph.targets), np.exp(graph.weights))
    totals = np.linalg.solve(np.eye(graph.states) - steps, np.exp(graph.finals))
    np.testing.assert_allclose(totals, 1, atol=1e-5)


def test_a_bigram_has_witten_and_bells_probabilities():
    unigram = {0: 3 / 14, 1: 5 / 14, 2: 1 / 14, "end": 5 / 14}  # each count plus 1
    first = {label: (count + 3 * unigram[label]) / 7 for label, count in ((0, 2), (1, 1), (2, 0))}
    last = {0: unigram["end"] / 3, 1: (3 + 2 * unigram["end"]) / 6, 2: unigram["end"]}
    found = weigh_sequences(estimate_ngram_graph(SENTENCES, 3), 1, 3)
    assert found == pytest.approx({(label,): first[label] * last[label] for label in range(3)})


def test_blanks_change_no_ngram_probability():
    plain = weigh_sequences(estimate_ngram_graph(SENTENCES, 2, order=3), 2, 2)
    found = weigh_sequences(estimate_ngram_graph(SENTENCES, 3, order=3, blank=2), 4, 3)
    assert found[2, 1, 2, 0] == found[1, 0, 2, 2] == pytest.approx(plain[1, 0])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_without_a_competing_graph_the_graph_of_ctc_gives_torchs_ctc_loss(backend):
    def build_ctc_graph(labels):
        units = [0, *(unit for label in labels for unit in (label, 0))]
        arcs = [(0, 1, 0, 0.0), (0, 2, units[1], 0.0)]
        for a, b in itertools.product(range(len(units)), repeat=2):
            if b - a in (0, 1) or (b - a == 2 and units[a] != units[b]):
                arcs.append((a + 1, b + 1, units[b], 0.0))
        return Graph.from_arcs(arcs, {len(units) - 1: 0.0, len(units): 0.0})

    logits, labels, lengths = noise(0, 2, 30, 5).requires_grad_(), [[1, 2, 2], [4, 3, 1]], [30, 11]
    logs, graphs = logits.log_softmax(2), [build_ctc_graph(each) for each in labels]
    losses = (
        SemiMarkovLoss(reduction="sum", backend=backend)(logs[:, :, None], graphs, lengths),
        torch.ctc_loss(logs.transpose(0, 1), torch.tensor(labels), lengths, [3, 3], 0, 2),
    )
    results = [[loss, *torch.autograd.grad(loss, logits, retain_graph=True)] for loss in losses]
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("competing", "blank"),
    [
        (Graph.fully_connected(noise(0, 2, 2)), None),
        (estimate_ngram_graph(SENTENCES, 2, order=3), None),
        (estimate_ngram_graph(SENTENCES, 3, blank=2), 2),
    ],
)
def test_the_posteriors_of_all_transcripts_add_up_to_one(competing, blank):
    transcripts = [each for n in range(5) for each in itertools.product((0, 1), repeat=n)]
    scores = noise(1, 1, 4, 2, 3).expand(len(transcripts), -1, -1, -1)
    losses = SemiMarkovLoss(blank=blank, reduction="none")(scores, transcripts, None, competing)
    assert (-losses).exp().sum() == pytest.approx(1, abs=1e-5)


def test_the_loss_of_a_crf_has_the_gradients_of_finite_differences():
    def compute_loss(scores, transitions):
        return SemiMarkovLoss()(
            scores, [[0, 2, 2], [1]], [5, 2], Graph.fully_connected(transitions)
        )

    inputs = [noise(0, *shape).double().requires_grad_() for shape in ((2, 5, 2, 3), (3, 3))]
    assert torch.autograd.gradcheck(compute_loss, inputs)


@pytest.mark.parametrize("zero_infinity", [False, True])
def test_a_transcript_that_does_not_fit_adds_nothing_to_the_gradient(zero_infinity):
    scores, competing = noise(0, 2, 3, 2, 2).requires_grad_(), estimate_ngram_graph(SENTENCES, 2)
    loss = SemiMarkovLoss(zero_infinity=zero_infinity)(scores, [[0] * 4, [0, 1]], None, competing)
    loss.backward()
    alone = SemiMarkovLoss(reduction="sum")(scores[1:], [[0, 1]], None, competing)
    assert loss.item() == pytest.approx(alone.item() / 6 if zero_infinity else math.inf, rel=1e-4)
    assert not scores.grad[0].any() and scores.grad[1].any() and scores.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_scores_of_half_precision_are_summed_in_float32(dtype):
    scores = noise(0, 1, 4, 2, 2).to(dtype).requires_grad_()
    loss = SemiMarkovLoss()(scores, [[0, 1, 0]])
    loss.backward()
    assert loss == SemiMarkovLoss()(scores.float(), [[0, 1, 0]]) and scores.grad.dtype == dtype


@pytest.mark.parametrize(
    ("transcripts", "message"),
    [
        ([[1], [1]], "2 transcripts for B=1"),
        ([[1, -1]], "negative"),
        ([[1, 0]], "blank=0 cannot be a label"),
        ([[3]], "unit 3"),
        ([[1.5]], "list of integers"),
        (["ab"], "list of integers"),
    ],
)
def test_a_bad_transcript_is_refused_with_its_cause(transcripts, message):
    with pytest.raises(InputError, match=message):
        SemiMarkovLoss(blank=0)(torch.zeros(1, 3, 2, 3), transcripts)


@pytest.mark.parametrize("keys", [{"units": 1}, {"units": 2, "order": 0}, {"units": 2, "blank": 2}])
def test_an_ngram_graph_with_bad_sizes_is_refused(keys):
    with pytest.raises(InputError, match=list(keys)[-1]):
        estimate_ngram_graph(SENTENCES, **keys)


def test_the_example_learns_to_recognise_its_labels():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/train_segments.py"))
    with torch.random.fork_rng():
        assert example["main"](40) > 0.8
