"""The recipe that trains a network and its segments together, and the models that it makes."""

import numpy as np
import pytest

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.models.storage import model_hash
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.end_to_end import rounds
from segscore.training.end_to_end.descent import Descent
from segscore.training.end_to_end.transfer import choose_transfer
from segscore.training.recipe import train_model

SMALL = {"rounds": 4, "perturb": 0, "width": 48}


@pytest.fixture(scope="module")
def model(demo):
    return segscore.train(demo / "train", demo / "lexicon.txt", epochs=7, threads=1, **SMALL)


@pytest.mark.parametrize("keys", [{}, {"adapt": True}, {"stride": 1}], ids=str)
def test_a_saved_model_recognises_other_voices(demo, model, tmp_path, keys):
    assert model.network and model.context.across_words and len(model.context.slots) == 1
    segscore.save_model(model, tmp_path)
    assert model_hash(segscore.load_model(tmp_path)) == model_hash(model)
    run = segscore.decode(tmp_path, demo / "test", lm=demo / "commands.arpa", **keys)
    assert run.metrics["wer"] < 0.12


def test_its_boundaries_are_those_of_whole_phones(demo, model, demo_model):
    runs = [segscore.align(each, demo / "test") for each in (model, demo_model)]
    starts = [[word.start for result in run.results() for word in result.words] for run in runs]
    assert np.mean(np.abs(np.subtract(*starts)) < 0.045) > 0.9


def test_short_lists_keep_most_of_its_words(demo, model):
    keys = {"model": model, "corpus": demo / "test", "isolated": True}
    runs = segscore.decode(**keys), segscore.decode(**keys, preselect=12)
    pairs = zip(*(run.results() for run in runs), strict=True)
    assert np.mean([one.text == other.text for one, other in pairs]) > 0.6


def test_it_learns_more_from_new_voices(demo, model):
    tuned = segscore.train(demo / "test", init=model, threads=1)
    fits = [
        np.mean(
            [
                word.score
                for each in segscore.align(m, demo / "test").results()
                for word in each.words
            ]
        )
        for m in (model, tuned)
    ]
    assert fits[1] > fits[0]


def test_threads_and_an_interruption_change_nothing(demo, tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "_ROUND", 2)
    monkeypatch.setattr(rounds, "_ENOUGH_UPDATES", 3)
    settings = Training(**SMALL | {"rounds": 1, "width": 8, "epochs": 8, "trajectories": 2})
    utterances = read_corpus(demo / "train", Reading())[::8]
    lexicon = segscore.read_lexicon(demo / "lexicon.txt")

    def train(folder, threads):
        runtime = Runtime(threads=threads)
        trained = train_model(utterances, lexicon, settings, runtime, Reading(), tmp_path / folder)
        return model_hash(trained.model)

    expected = train("whole", threads=2)
    run, firsts = Descent.run, []

    def run_until_killed(self, stream, updates, advance):
        firsts.append(updates.start)
        if firsts == [0, 2]:
            raise KeyboardInterrupt
        run(self, stream, updates, advance)

    monkeypatch.setattr(Descent, "run", run_until_killed)
    with pytest.raises(KeyboardInterrupt):
        train("stopped", threads=1)
    assert train("stopped", threads=1) == expected
    assert firsts[:3] == [0, 2, 2]


@pytest.mark.parametrize(
    ("keys", "rate", "hours", "chosen"),
    [
        ({}, 16000, 1, True),
        ({}, 16000, 3, False),
        ({"transfer": True}, 16000, 3, True),
        ({"transfer": False}, 16000, 1, False),
        ({}, 8000, 1, False),
        ({}, None, 1, False),
        ({"width": 64}, 16000, 1, False),
        ({"shift_ms": 5}, 16000, 1, False),
    ],
)
def test_transfer_is_for_little_speech_in_the_english_models_features(keys, rate, hours, chosen):
    front = FeatureSettings(sample_rate=rate)
    assert choose_transfer(Training(**keys), front, 3600 * hours) == chosen
    if not chosen and hours == 1 and "transfer" not in keys:
        with pytest.raises(segscore.InputError, match="transfer=true needs"):
            choose_transfer(Training(**keys, transfer=True), front, 3600)


@pytest.mark.parametrize("keys", [{"segments": 1}, {"epochs": 0}, {"family": "word"}])
def test_transfer_is_refused_where_no_network_would_be_trained(keys):
    with pytest.raises(segscore.InputError, match="transfer=true needs a network"):
        Training(transfer=True, **keys)
