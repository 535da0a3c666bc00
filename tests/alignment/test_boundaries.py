import dataclasses
import itertools

import numpy as np
import pytest
from scipy.stats import lognorm, norm

import segscore
from segscore.alignment import boundaries
from segscore.alignment.boundary_posteriors import BoundaryPosteriors, StateChain, build_state_chain
from segscore.decoding.parses import Parse, Said, Stretch
from segscore.decoding.speakers import FeatureReader
from segscore.kernels.machine import Machine
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import FILLER, FIRST_UNIT, SILENCE
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading, Runtime

VOWEL, STOP = FIRST_UNIT, FIRST_UNIT + 1


def invented(random, spread=1.0):
    durations = random.uniform([0.5, 1], [2, 4], (8, 2))
    durations[: 2 * FIRST_UNIT] = 0
    return BoundaryModel(
        np.eye(2), np.eye(2), np.array([[2, 0.5], [0.5, 1]]), np.arange(4) == STOP,
        random.normal(0, spread, (8, 2)), random.uniform(0.5, 2, (8, 2)), durations,
    )  # fmt: skip


def score_by_definition(model, states, old, new, x):
    """At a shift of 25 ms."""
    means, total = model.means[states], 0.0
    for i, state in enumerate(states):
        if state // 2 == SILENCE:
            means[i] = np.mean([*x[old[i] : old[i + 1]], *[means[i]] * 5], 0)
        frames = x[new[i] : new[i + 1]]
        total += 0.35 * norm.logpdf(frames, means[i], model.variances[state] ** 0.5).sum()
        if state // 2 >= FIRST_UNIT:
            centre, precision = model.durations[state]
            total += lognorm.logpdf(len(frames), precision**-0.5, scale=np.exp(centre))
    for i in range(1, len(states)):
        toward, step = means[i] - means[i - 1], x[new[i]] - x[new[i] - 1]
        total += 1.5 * step @ model.precision @ toward / (toward @ model.precision @ toward) ** 0.5
        total += norm.logpdf(0.025 * (new[i] - old[i]), scale=0.02)
    return total


@pytest.mark.parametrize(
    ("labels", "edges"),
    [([SILENCE, STOP, VOWEL], [0, 3, 6, 8]), ([STOP, VOWEL, SILENCE, VOWEL], [0, 1, 2, 7, 8])],
)
def test_expected_times_equal_enumeration(labels, edges):
    random = np.random.default_rng(0)
    model, x = invented(random), random.normal(size=(8, 2))
    chain, _ = build_state_chain(StateChain(np.array(labels), np.array(edges)), model.stops)
    inner = itertools.combinations(range(1, 8), len(chain.labels) - 1)
    ways = np.array([(0, *each, 8) for each in inner])
    ways = ways[abs(ways - chain.edges).max(1) <= 2]
    scores = [score_by_definition(model, *chain, way, x) for way in ways]
    found = BoundaryPosteriors(model, 0.025).estimate_edges(chain, x)
    assert found == pytest.approx(np.average(ways, 0, np.exp(scores)), abs=1e-6)


def test_boundaries_move_to_the_change_but_the_filler_s_stay():
    model = invented(np.random.default_rng(1), spread=10)
    labels = np.array([VOWEL, STOP, VOWEL, FILLER, VOWEL])
    chain, kept = build_state_chain(
        StateChain(labels, np.array([0, 13, 21, 30, 40, 50])), model.stops
    )
    x = np.repeat(model.means[chain.labels], np.diff([0, 10, 17, 23, 33, 38, 50]), 0)
    found = BoundaryPosteriors(model, 0.01).estimate_edges(chain, x)
    assert found[kept] == pytest.approx([0, 10, 23, 30, 40, 50], abs=0.05)


def test_wild_frames_leave_every_state_a_frame():
    random = np.random.default_rng(2)
    model, edges = invented(random), np.cumsum([0, *random.integers(1, 4, 200)])
    chain, _ = build_state_chain(StateChain(random.integers(0, 4, 200), edges), model.stops)
    found = BoundaryPosteriors(model, 0.01).estimate_edges(
        chain, random.normal(0, 300, (edges[-1], 2))
    )
    assert np.diff(found).min() > 1 - 1e-6 and found[[0, -1]] == pytest.approx(edges[[0, -1]])


def test_training_found_the_english_stops():
    model = segscore.load_model("english")
    stops = set(itertools.compress(model.phones, model.boundaries.stops[FIRST_UNIT:]))
    assert {"T", "K"} <= stops and not any(phone[0] in "AEIOU" for phone in stops)


@pytest.fixture(scope="module")
def refine(demo, demo_model):
    """Refines a parse of one recording, however badly that fits it."""
    model, machine = segscore.load_model(demo_model), Machine(Runtime(device="cpu", threads=1))
    utterance = Utterance("u", demo / "test/audio/f3-00.ogg", None, "")
    items = next(FeatureReader(model, machine, Reading()).batches([[utterance]])).features
    return lambda parse: boundaries.Refiner(model, machine).refine(items, [parse])[0]


def word(phones, edges):
    spans = zip(phones.split(), itertools.pairwise(edges), strict=True)
    own = [Stretch(phone, start, end, 2.0 * (end - start)) for phone, (start, end) in spans]
    return Said(Stretch(phones, edges[0], edges[-1]), tuple(phones.split()), own, [])


def test_whatever_met_still_meets_and_keeps_its_score(refine):
    skipped = Said(Stretch("lost", 40, 40), None, [], [])
    words = [word("T UW", [20, 30, 40]), skipped, word("W AH N", [40, 42, 50, 60])]
    words += [word("spn", [70, 90]), word("OW", [90, 100])]
    found = refine(Parse(words, extra=[Stretch("", 100, 120)]))
    two, lost, one, unknown, oh = found.words
    assert two.word.end == lost.word.start == lost.word.end == one.word.start != 40
    assert (unknown.word[1:3], oh.word[1:3]) == ((70, 90), (90, 100))
    assert found.extra == [Stretch("", 100, 120)]
    for said in (two, one):
        starts, ends = zip(*(phone[1:3] for phone in said.phones), strict=True)
        assert (*starts, said.word.end) == (said.word.start, *ends)
        assert [p.gain / (p.end - p.start) for p in said.phones] == pytest.approx([2] * len(ends))


def test_pieces_give_the_times_of_the_whole(refine, monkeypatch):
    parse = Parse([word("S IH K S", range(at, at + 25, 6)) for at in range(5, 150, 29)])
    whole = [phone.end for said in refine(parse).words for phone in said.phones]
    monkeypatch.setattr(boundaries, "_PIECE", 23)
    monkeypatch.setattr(boundaries, "_OVERLAP", 40)
    pieces = [phone.end for said in refine(parse).words for phone in said.phones]
    assert pieces == pytest.approx(whole, abs=0.11)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda own: {"stops": own.stops[1:]}, "does not fit"),
        (lambda own: {"variances": 0 * own.variances}, "not numbers"),
    ],
)
def test_a_damaged_boundary_model_is_refused(demo_model, tmp_path, change, cause):
    model = segscore.load_model(demo_model)
    damaged = dataclasses.replace(model.boundaries, **change(model.boundaries))
    segscore.save_model(dataclasses.replace(model, boundaries=damaged), tmp_path)
    with pytest.raises(segscore.InputError, match=f"boundary model.*{cause}"):
        segscore.load_model(tmp_path)
