"""The words of `extra_lexicon` and `hotwords` are decoded though the language model lacks them."""

import pytest
import soundfile

import segscore
from ctc_scores import LETTERS, decoded, spikes
from segscore import Audio, InputError, Recognizer


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def text(demo, file):
    """The demo's sentences, but for those with the word "seven"."""
    lines = (line.split(" ", 1)[1] for line in (demo / "train/text").read_text().splitlines())
    return file("text", "\n".join(line for line in lines if "seven" not in line))


@pytest.fixture(scope="module")
def call(demo):
    return Audio(*soundfile.read(demo / "test/audio/f3-00.ogg"))


@pytest.mark.parametrize(
    ("key", "listed", "word"),
    [
        ("extra_lexicon", "Sevan S EH V AH N\n<noise> S\n", "Sevan"),
        ("extra_lexicon", "seven\n", "seven"),
        ("hotwords", "Seven\n", "seven"),
    ],
)
def test_a_model_of_phones_hears_them(demo_model, call, text, file, key, listed, word):
    assert "seven" not in Recognizer(demo_model, lm_text=text).decode(call).text
    recognizer = Recognizer(demo_model, lm_text=text, **{key: file("listed", listed)})
    assert recognizer.decode(call).text == f"call zero {word} nine"


@pytest.mark.parametrize("language", ["lm_text", "grammar"])
def test_a_hotword_gains_its_weight(demo, demo_model, call, text, file, language):
    keys = {language: text if language == "lm_text" else demo / "commands.gram"}
    keys |= {"hotwords": file("hot", "seven\n"), "lm_weight": 10}
    low, high = (Recognizer(demo_model, **keys, hotword_weight=w).decode(call) for w in (1, 3))
    assert low.text == high.text == "call zero seven nine"
    assert high.score - low.score == pytest.approx(20, abs=0.01)


def test_a_hotword_that_cannot_be_said_is_named(demo_model, text, file, caplog):
    Recognizer(demo_model, lm_text=text, hotwords=file("hot", "Kojima\n"), guess=False)
    assert "no pronunciation" in caplog.text and "Kojima" in caplog.text


def test_adding_a_word_that_the_lexicon_has_is_another_job(demo, demo_model, text, file, tmp_path):
    keys = {"lm_text": text, "lexicon": demo / "lexicon.txt", "out": tmp_path / "out"}
    segscore.decode(demo_model, demo / "test/audio/f3-00.ogg", **keys)
    keys["extra_lexicon"] = file("extra", "seven S EH V AH N\n")
    with pytest.raises(InputError, match="added words"):
        segscore.decode(demo_model, demo / "test/audio/f3-00.ogg", **keys)


@pytest.mark.parametrize("key", ["extra_lexicon", "hotwords"])
@pytest.mark.parametrize("closed", [{}, {"oov_penalty": "inf"}])
def test_a_model_that_spells_hears_them(tmp_path, file, key, closed):
    scores = spikes([*".t.h.e|.z.", "o/e", *".n|.s.a.t."])
    keys = {"lm_text": file("text", "the cat sat\n"), **closed}
    assert "zen" not in decoded(tmp_path, LETTERS, scores, **keys).text.lower()
    keys[key] = file("listed", "Zen\n")
    assert decoded(tmp_path, LETTERS, scores, **keys).text == "the Zen sat"


def test_a_possessive_that_cannot_be_heard_is_one_wrong_word(
    demo, demo_model, text, file, tmp_path
):
    (corpus := tmp_path / "corpus").mkdir()
    (corpus / "call.ogg").write_bytes((demo / "test/audio/f3-00.ogg").read_bytes())
    (corpus / "call.txt").write_text("call zero Sev's nine")
    lexicon = "call K AO L\nzero Z IH R OW\nnine N AY N\nsev S EH V\n's S\n"
    keys = {"lexicon": file("lexicon", lexicon), "lm_text": file("lm", "call zero sev nine")}
    metrics = segscore.decode(demo_model, corpus, **keys).metrics
    assert metrics["wer"] == 1 / 4
