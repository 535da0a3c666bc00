"""Models that earlier releases saved. The fixtures are never edited: add one for a new version."""

import hashlib
import json
from pathlib import Path

import pytest

import segscore
from segscore.models.storage import model_hash

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = ["1", "2", "2-boundaries", "2-letters"]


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
