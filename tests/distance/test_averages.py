import numpy as np
import pytest

from pair_oracles import LETTERS, loop_score, random_strings, speechlike_weights
from segscore.distance import averages
from segscore.distance.averages import average_models, find_other_classes
from segscore.distance.measures import Measure
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.settings.runtime import Runtime

WEIGHTS = speechlike_weights()


def measure_of(words, weights=WEIGHTS, summed=True):
    return Measure(tuple(LETTERS), weights, summed, Words.pack(words, LETTERS, {}))


def columns(models, number):
    entries = [(LETTERS[a], b) for a, b in zip(models.symbols, models.shares, strict=True)]
    span = range(*models.starts[number : number + 2])
    return [dict(entries[slice(*models.bounds[column : column + 2])]) for column in span]


def test_a_class_s_model_has_the_share_of_each_phone_in_each_place():
    words = [["abd"], ["ggg"], ["abc"], ["ffff", "abcef"], ["ac"]]
    models = average_models(
        measure_of(words, EditWeights.unit(7), False), np.array([0, 1, 0, 0, 0])
    )
    assert models.centres.tolist() == [2, 1]
    expected = [{"a": 1}, {"b": 0.75}, {"c": 0.75, "d": 0.25}, {"e": 0.25}, {"f": 0.25}]
    assert columns(models, 0) == expected
    assert columns(models, 1) == [{"g": 1}] * 3


def test_an_averaged_source_is_the_mean_of_its_phones_sources():
    models = average_models(measure_of([["abc"], ["adc"], ["ac"]]), np.zeros(3, int))
    found = models.mix_weights(0, 1, WEIGHTS)
    substitution, deletion, _ = map(np.exp, WEIGHTS.arrays)
    assert np.exp(found.substitution[1]) == pytest.approx(substitution[[1, 3]].sum(0) / 3, rel=1e-5)
    assert np.exp(found.deletion[1]) == pytest.approx((deletion[[1, 3]].sum() + 1) / 3)
    assert found.deletion[0] == pytest.approx(WEIGHTS.deletion[0])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_word_overlaps_the_classes_likeliest_to_produce_it(backend, monkeypatch):
    monkeypatch.setattr(averages, "_TILE_CELLS", 1)
    strings = list(dict.fromkeys(random_strings(24, 6, seed=1, shortest=3)))
    measure, classes = measure_of(zip(strings)), np.arange(len(strings))
    runtime = Runtime(device="cpu", backend=backend, threads=1)
    found = find_other_classes(average_models(measure, classes), measure, classes, 2, runtime)
    scores = np.array([[loop_score(model, word, WEIGHTS) for model in strings] for word in strings])
    np.fill_diagonal(scores, -np.inf)
    assert np.array_equal(found, np.argsort(-scores)[:, :2])
