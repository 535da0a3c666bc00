"""Models that earlier releases saved. The fixtures are never edited: add one for a new version."""

import dataclasses
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import segscore
from segscore.models.storage import model_hash

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = ["1", "2", "2-boundaries", "2-letters", "3", "3-summaries"]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_model_keeps_its_hash(version):
    folder = FIXTURES / f"model-v{version}"
    expected = hashlib.sha256((folder / "model.json").read_bytes()).hexdigest()
    assert model_hash(segscore.load_model(folder)) == expected


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("adapt", [False, True])
def test_a_stored_model_opens_and_scores_as_it_did(demo, version, adapt):
    folder = FIXTURES / f"model-v{version}"
    expected = json.loads((folder / "expected.json").read_text())[str(adapt)]
    run = segscore.align(folder, demo / "test", adapt=adapt)
    first = next(run.results())
    assert first.score == pytest.approx(expected["score"], rel=0.01)
    assert [word.start for word in first.words] == pytest.approx(expected["starts"], abs=0.021)


def test_a_stored_model_of_letters_spells_new_words():
    assert segscore.load_model(FIXTURES / "model-v2-letters").alphabet.spell("Nést") == tuple(
        "nest"
    )


def test_a_version_1_model_keeps_its_words_and_sources(demo):
    model = segscore.load_model(FIXTURES / "model-v1")
    assert model.lexicon == segscore.read_lexicon(demo / "lexicon.txt")
    matrix = segscore.load_distances(run := segscore.word_distances(model)).matrix()
    assert run.status == 0 and matrix.shape == (28, 28) and matrix.max() > 0


def test_version_2s_tandem_features_serve_short_lists_too(demo):
    keys = {"model": FIXTURES / "model-v2", "isolated": True, "preselect": 8}
    plain, adapted = (segscore.decode(corpus=demo / "test", adapt=a, **keys) for a in (False, True))
    pairs = zip(plain.results(), adapted.results(), strict=True)
    assert np.mean([one.text == other.text for one, other in pairs]) > 0.6


def test_a_version_2_model_with_a_network_can_still_be_trained_further(demo):
    first = segscore.load_model(FIXTURES / "model-v2")
    tuned = segscore.train(demo / "test", init=first)
    assert tuned.bottleneck and tuned.tandem
    scores = [
        sum(each.score for each in segscore.align(model, demo / "test").results())
        for model in (first, tuned)
    ]
    assert scores[1] > scores[0]


def test_a_version_2_network_whose_layers_do_not_fit_is_refused(tmp_path):
    model = segscore.load_model(FIXTURES / "model-v2")
    first, *others = model.bottleneck
    segscore.save_model(dataclasses.replace(model, bottleneck=(first[:, 1:], *others)), tmp_path)
    with pytest.raises(segscore.InputError, match="projection does not turn"):
        segscore.load_model(tmp_path)


@pytest.mark.parametrize(
    "change",
    [{"width": 9}, {"slow": 0}, {"slow": 10**9}, {"late": "2"}, {"taps": 4}, {"summaries": 5}],
)
def test_a_network_whose_shape_was_edited_is_refused(tmp_path, change):
    segscore.save_model(segscore.load_model(FIXTURES / "model-v3"), tmp_path)
    header = json.loads((tmp_path / "model.json").read_text())
    header["network"] |= change
    (tmp_path / "model.json").write_text(json.dumps(header))
    with pytest.raises(segscore.InputError, match="damaged: its network"):
        segscore.load_model(tmp_path)
