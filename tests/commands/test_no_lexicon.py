"""Training with letters for phones, and the jobs that use such a model."""

import json

import pytest

import invented_speech as speech
import segscore
from segscore.commands import train
from segscore.models.storage import save_model

HEARD = {"bád": "b a d", "bíd": "b i d", "Dab": "d a b", "súlu": "s u l u", "ali": "a l i"}
NEW = {"lid": "l i d", "lád": "l a d", "bus": "b u s", "sub": "s u b", "us": "u s", "id": "i d"}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    sentences = [f"{first} {second}" for first in HEARD for second in HEARD]
    return speech.corpus(tmp_path_factory.mktemp("letters") / "c", sentences, spellings=HEARD)[0]


@pytest.fixture(scope="module")
def model(corpus):
    segscore.train(corpus, out=corpus.parent / "model", rounds=4, deltas=0, threads=1)
    return corpus.parent / "model"


@pytest.fixture
def new(tmp_path):
    return speech.corpus(tmp_path / "new", list(NEW), spellings=NEW)[0]


def test_the_job_says_that_letters_were_taken_as_phones(model):
    said = "letters were taken as phones: a b d i l s u; tone marks left out: ◌́"
    assert said in train.summary(json.loads((model / "metrics.json").read_text("utf-8")))


def test_new_words_are_aligned_by_their_letters(model, new):
    run = segscore.align(model, new, threads=1)
    assert [" ".join(p.symbol for p in each.phones) for each in run.results()] == [*NEW.values()]
    assert run.metrics["guessed_words"] == 0


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("lm_text", "\n".join(NEW)),
        ("lexicon", "\n".join(NEW)),
        ("grammar", f"#JSGF V1.0 UTF-8; grammar g; public <g> = {' | '.join(NEW)};"),
    ],
)
def test_new_words_are_recognised(model, new, tmp_path, key, text):
    (tmp_path / "words").write_text(text, "utf-8")
    keys = {key: tmp_path / "words", "isolated": key == "lexicon"}
    run = segscore.decode(model, new, threads=1, **keys)
    assert [each.text for each in run.results()] == list(NEW)


def test_a_damaged_alphabet_is_refused(model, tmp_path):
    save_model(segscore.load_model(model), tmp_path)
    header = json.loads((tmp_path / "model.json").read_text("utf-8"))
    header["alphabet"]["phones"].append("x")
    (tmp_path / "model.json").write_text(json.dumps(header))
    with pytest.raises(segscore.InputError, match="alphabet has the unknown phone x"):
        segscore.load_model(tmp_path)


def test_the_keys_of_letters_are_refused_beside_a_lexicon(corpus):
    with pytest.raises(segscore.InputError, match="with no lexicon"):
        segscore.train(corpus, speech.lexicon(), digraphs="ng")


def test_discover_sends_sentences_to_train(tmp_path):
    sentences = ["bad", "bid"] * 2 + ["bad bid"] * 5
    with pytest.raises(segscore.InputError, match=r"5 of 9 .* use train"):
        segscore.discover(speech.corpus(tmp_path / "c", sentences)[0])
