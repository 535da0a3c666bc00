import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein
from scipy.cluster.hierarchy import fcluster, linkage

from segscore.discovery.agreement import compare_strings, measure_confusion, measure_disagreement
from segscore.discovery.feedback import solve_metric
from segscore.discovery.merging import Sounds, merge_roughly, merge_stepwise, renumber_classes
from segscore.discovery.networks import merge_strings, rename_phones
from segscore.discovery.phonemes import choose_phones, make_context_rules
from segscore.models.context import chain
from segscore.settings.runtime import Runtime


def strings(symbols, longest):
    return st.lists(st.integers(0, symbols - 1), min_size=1, max_size=longest).map(tuple)


def paths(network, state=0):
    """Each string of units from `state` to the end, with its weight. Holds are left out."""
    if state == 1:
        return {(): 0.0}
    return {
        (unit, *rest): weight + more
        for source, target, unit, weight in network
        if source == state
        for rest, more in paths(network, target).items()
    }


def test_string_distances_are_edit_distances_over_the_longer_length():
    heard = [[0, 1, 2, 2], [1, 2], [], [2, 0, 0, 1, 1]]
    found = compare_strings(heard, 1 - np.eye(3), Runtime(threads=1))
    for (i, a), (j, b) in itertools.product(enumerate(heard), repeat=2):
        edits = Levenshtein.distance(a, b, weights=(3, 3, 4)) / 4
        assert found[i, j] == pytest.approx(edits / max(len(a), len(b), 1))


def test_two_ways_of_saying_a_word_disagree_but_confuse_nothing():
    places, words = np.array([0, 1, 20, 21, 10, 11, 99]), np.array([0, 0, 0, 0, 1, 1, 2])
    distances = np.abs(places - places[:, None]).astype(float)
    assert measure_confusion(distances, words) == 0
    # For four of the six that have fellows, two of three fellows are beyond two of three others.
    assert measure_disagreement(distances, words) == pytest.approx(4 / 6 * 2 / 3 * 2 / 3)
    assert (
        measure_confusion(0 * distances, words) == measure_disagreement(0 * distances, words) == 0.5
    )


def test_a_network_keeps_the_usual_strings_and_drops_the_rare():
    found = paths(merge_strings({(2, 3): 60, (4,): 30, (2, 5, 6): 9, (7, 8): 1}))
    assert sorted(found, key=found.get, reverse=True) == [(2, 3), (4,), (2, 5, 6)]


@given(st.dictionaries(strings(9, 6), st.integers(1, 500), min_size=1))
def test_a_network_has_no_dead_end_and_a_path_of_one_unit(heard):
    network = merge_strings(heard)
    assert all(paths(network, target) and target for _, target, _, _ in network)
    assert all(math.isfinite(weight) for *_, weight in network)
    assert min(map(len, paths(network))) == 1


def test_mergers_are_wards_where_no_words_are_at_stake():
    points = np.random.default_rng(0).normal(size=(40, 5))
    tree = linkage(points, "ward")
    steps = list(merge_stepwise(Sounds(points, np.ones(40)), {"word": tuple(range(40))}))
    assert len(steps) == 40
    for done, classes in enumerate(steps):
        expected = fcluster(tree, 40 - done, "maxclust")
        assert renumber_classes(classes).tolist() == renumber_classes(expected).tolist()


@given(st.sets(strings(8, 3), min_size=2, max_size=12), st.integers(0, 99))
def test_words_stay_apart_and_merging_stops_only_when_they_would_not(spellings, seed):
    words, random = dict(enumerate(sorted(spellings))), np.random.default_rng(seed)
    sounds = Sounds(random.normal(size=(8, 2)), random.integers(0, 4, 8).astype(float))

    def apart(classes):
        return len(set(rename_phones(words, classes).values())) == len(words)

    steps = list(merge_stepwise(sounds, words))
    assert all(map(apart, [*steps, merge_roughly(sounds, words, 2, seed)]))
    for a, b in itertools.combinations(set(steps[-1]), 2):
        assert not apart(np.where(steps[-1] == b, a, steps[-1]))


def test_the_commoner_phone_wins_a_context():
    phonemes = {"a": (0, 1), "b": (0, 1, 1), "c": (0, 1, 0)}
    choices = choose_phones(phonemes, {"a": (5, 7), "b": (6, 7, 8), "c": (6, 7, 5)})
    assert (choices[-1, 0, 1], choices[1, 0, -1], choices[1, 1, -1]) == (6, 5, 8)


@given(st.lists(strings(12, 5), max_size=15))
def test_rules_give_every_known_context_its_phone_and_any_other_one_of_its_phoneme(spellings):
    phones = dict(enumerate([(0, 1, 2), *spellings]))
    phonemes = rename_phones(phones, np.arange(12) % 3)
    choices = choose_phones(phonemes, phones)
    rules = make_context_rules(choices, [chain([phone]) for phone in range(12)], "abc")
    for context in itertools.product(range(-1, 3), range(3), range(-1, 3)):
        steps = rules.steps(["abc"[phoneme] for phoneme in context if phoneme >= 0])
        phone = steps[context[0] >= 0].network[0][2]
        assert phone == choices.get(context, phone)
        assert phone % 3 == context[1]


def test_feedback_stretches_what_parts_clashing_phonemes_and_shrinks_what_does_not():
    """Axis 0 is a speaker's colour, 1 parts two phonemes, and 2 parts one phoneme's phones."""
    random = np.random.default_rng(0)
    means, phonemes = np.array([[0, 0, 0], [0, 3, 0], [0, 0, 3], [0, 3, 3.0]]), np.arange(4) % 2
    vectors = means[:, None] + random.normal(size=(4, 500, 3)) * [8, 1, 1]
    heard = np.array([[250, 250, 0, 0], [250, 250, 0, 0], [0, 0, 250, 250], [0, 0, 250, 250]])
    flat = vectors.reshape(-1, 3)
    metric = solve_metric(heard, vectors.sum(1), flat.T @ flat, phonemes)
    colour, contrast, allophone = np.linalg.norm(metric, axis=1)
    assert contrast > 3 * allophone > 6 * colour
    # Phonemes that share no unit are apart already, and ask for no stretch.
    metric = solve_metric(500 * np.eye(4), vectors.sum(1), flat.T @ flat, phonemes)
    assert np.linalg.norm(metric[1]) == pytest.approx(np.linalg.norm(metric[2]), rel=0.1)
