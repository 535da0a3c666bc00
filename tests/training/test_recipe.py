import dataclasses
import functools

import numpy as np
import pytest

import segscore
from segscore import InputError
from segscore.corpora.layouts import read_corpus
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.storage import model_hash
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.checkpoints import Checkpoints, digest
from segscore.training.estimation import make_blank_units
from segscore.training.families.stm import suits_tied_segments
from segscore.training.recipe import train_model


@pytest.fixture(scope="module")
def utterances(demo):
    return read_corpus(demo / "train", Reading())[::5]


@pytest.fixture(scope="module")
def lexicon(demo):
    return segscore.read_lexicon(demo / "lexicon.txt")


def train(utterances, lexicon, work, threads=1, **keys):
    settings, runtime = Training(**{"rounds": 3} | keys), Runtime(threads=threads)
    return train_model(utterances, lexicon, settings, runtime, Reading(), work)


@pytest.fixture(scope="module")
def trained(utterances, lexicon, tmp_path_factory):
    return train(utterances, lexicon, tmp_path_factory.mktemp("work"))


def test_the_seed_alone_decides_the_model(utterances, lexicon, trained, tmp_path):
    same = train(utterances, lexicon, tmp_path / "a", threads=3)
    other = train(utterances, lexicon, tmp_path / "b", seed=1)
    assert model_hash(same.model) == model_hash(trained.model) != model_hash(other.model)


def test_training_that_keeps_stopping_gives_the_same_model(
    utterances, lexicon, trained, tmp_path, monkeypatch
):
    write, written = Checkpoints.write, []

    def failing(self, name, arrays):
        write(self, name, arrays)
        written.append(name)
        if len(written) % 7 == 2:
            raise OSError("no space left")

    monkeypatch.setattr(Checkpoints, "write", failing)
    resumed = None
    while resumed is None:
        try:
            resumed = train(utterances, lexicon, tmp_path)
        except OSError:
            continue
    assert len(written) == len(set(written)) > 20
    assert model_hash(resumed.model) == model_hash(trained.model)


def test_a_folder_of_another_recipe_lends_only_the_steps_that_are_the_same(
    utterances, lexicon, trained, tmp_path
):
    train(utterances, lexicon, tmp_path, rounds=2, perturb=0.2, discriminative=0)
    before = {path.name for path in tmp_path.iterdir()}
    assert model_hash(train(utterances, lexicon, tmp_path).model) == model_hash(trained.model)
    assert {name.split("-")[0] for name in before} >= {"features", "monophones", "mllt"}


def test_damaged_checkpoints_are_computed_again(utterances, lexicon, trained, tmp_path):
    train(utterances, lexicon, tmp_path)
    for path in tmp_path.glob("*.safetensors"):
        content = bytearray(path.read_bytes())
        content[-1] ^= 0x10  # in an array, where the format itself would see nothing
        path.write_bytes(content)
    assert model_hash(train(utterances, lexicon, tmp_path).model) == model_hash(trained.model)


def test_a_checkpoints_key_follows_its_inputs_and_a_closure_has_none():
    steps = [functools.partial(make_blank_units, units) for units in (2, 3, 2)]
    keys = [digest(step, np.ones(size)) for step in steps for size in (1, 2)]
    assert len(set(keys)) == 4 and keys[:2] == keys[4:]
    with pytest.raises(TypeError, match="closure"):
        digest(lambda: keys)


@pytest.mark.parametrize(
    ("keys", "most"),  # the worst of four seeds gives 7.2%, 2.1% and 17.0%
    [
        ({"sampling": "resample", "edge_weight": 0.5}, 0.09),
        ({"reduce": "logsum", "states": 3, "max_duration": 21}, 0.035),
        ({"features": "logmel", "normalise": "utterance"}, 0.19),
    ],
)
def test_each_mode_learns_to_recognise(demo, utterances, lexicon, tmp_path, keys, most):
    model = train(utterances, lexicon, tmp_path, perturb=0, **keys).model
    assert (
        segscore.decode(model, demo / "test", grammar=demo / "commands.gram").metrics["wer"] < most
    )


def test_three_utterances_give_a_model_that_aligns_them(demo, utterances, lexicon, tmp_path):
    trained = train(utterances[:3], lexicon, tmp_path)
    segscore.save_model(trained.model, tmp_path / "model")  # loading refuses NaN
    assert trained.metrics["phones_without_examples"]
    run = segscore.align(tmp_path / "model", demo / "test")
    assert not run.failures() and all(np.isfinite(result.score) for result in run.results())


def test_constant_features_are_refused(lexicon, tmp_path):
    np.save(tmp_path / "u.npy", np.full((80, 13), 3, np.float32))
    with pytest.raises(InputError, match="never change"):
        train([Utterance("u", tmp_path / "u.npy", text="zero")], lexicon, tmp_path)


def test_one_constant_feature_does_no_harm(lexicon, tmp_path):
    frames = np.random.default_rng(0).normal(size=(4000, 5)).astype(np.float32) * [1, 1, 0, 1, 1]
    np.save(tmp_path / "u.npy", frames)
    trained = train([Utterance("u", tmp_path / "u.npy", text="zero " * 60)], lexicon, tmp_path)
    assert trained.model.acoustics.weigh().isfinite().all()


def test_unusable_utterances_are_listed_and_the_rest_train(utterances, lexicon, tmp_path):
    (tmp_path / "noise.wav").write_text("not audio")
    odd = [
        dataclasses.replace(utterances[0], text="seven " * 300),
        dataclasses.replace(utterances[1], text=None),
        dataclasses.replace(utterances[2], source=str(tmp_path / "noise.wav")),
        dataclasses.replace(utterances[3], text=f"zyzzyva {utterances[3].text}"),
    ]
    trained = train(odd + utterances[4:12], lexicon, tmp_path, perturb=0)
    assert [failure.id for failure in trained.failures] == [each.id for each in odd[:3]]
    assert trained.metrics["unknown_words"] == 1


def test_a_lexicon_without_the_transcripts_words_is_refused(utterances, tmp_path):
    with pytest.raises(InputError, match="lexicon has none of their words"):
        train(utterances[:2], Lexicon({"x": (Pronunciation(("K",)),)}), tmp_path)


def test_contexts_are_used_only_where_the_data_supports_them(demo, lexicon, trained, tmp_path):
    once = read_corpus(demo / "train", Reading())
    twice = once + [dataclasses.replace(each, id=f"again-{each.id}") for each in once]
    rich = train(
        twice, lexicon, tmp_path, rounds=2, perturb=0, adaptive=False, discriminative=0
    ).model
    assert trained.model.unit_names[2:] == trained.model.phones
    assert len(rich.unit_names) > 1.5 * len(rich.phones)
    for left in rich.phones:  # an unheard context still finds a unit
        assert len(rich.context.steps([left, "N", left])) == 3


@pytest.mark.parametrize(
    ("minutes", "words", "tied"),
    [(10, 5000, False), (42, 100, False), (30, 1500, True), (130, 10, True)],
)
def test_segments_are_tied_for_long_corpora_and_for_rich_ones(minutes, words, tied):
    assert suits_tied_segments(60 * minutes, words) is tied
