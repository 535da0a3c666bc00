import shutil

import numpy as np
import pytest
import soundfile

from segscore.audio.reading import read_samples
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.lexicons.lexicon import read_lexicon
from segscore.settings.runtime import Reading
from segscore.text.transcripts import tokenise


@pytest.mark.parametrize(
    ("name", "sizes", "rate"),
    [
        ("an4", {"train": 948, "test": 130}, 16000),
        ("fsdd", {"train": 2700, "test": 300}, 8000),
        ("arctic", {"train": 400, "test": 100}, 16000),
        ("aishell", {"train": 120, "dev": 50, "test": 50}, 16000),
        ("hsk", {"train": 480, "test": 910}, 22050),
    ],
)
def test_real_corpus_lists_whole_and_its_audio_equals_soundfiles(shared, caplog, name, sizes, rate):
    for split, size in sizes.items():
        utterances = read_corpus(shared / "data" / name / split, Reading())
        assert len(utterances) == size
        assert all(u.text and u.speaker and not u.problem for u in utterances)
        for utterance in utterances[:: size // 25]:
            samples, found_rate, _ = read_samples(utterance, Reading())
            assert found_rate == rate
            expected = soundfile.read(utterance.source)[0].clip(-1, 1)
            np.testing.assert_allclose(samples, expected, atol=1e-6)
    assert "truncated" not in caplog.text


@pytest.mark.parametrize("split", ["train", "test"])
def test_an4_is_the_same_in_the_sphinx_and_kaldi_layouts(shared, split):
    sphinx = read_corpus(shared / f"data/an4/etc/an4_{split}.fileids", Reading())
    assert sphinx == read_corpus(shared / "data/an4" / split, Reading())


def test_arctic_prose_needs_only_words_that_cmudict_really_lacks(shared):
    lexicon = read_lexicon(shared / "data/cmudict/cmudict.dict")
    utterances = read_corpus(shared / "data/arctic/train", Reading())
    words = [word for u in utterances for word in tokenise(u.text, lexicon)]
    unknown = [word for word in words if word not in lexicon.entries]
    assert len(unknown) < 0.01 * len(words)
    assert all(word.replace("'", "").isalnum() for word in unknown)


def test_aishell_without_its_spaces_divides_as_its_transcripts_do(shared):
    lexicon = read_lexicon(shared / "data/aishell/lexicon.pinyin")
    texts = [u.text.split() for u in read_corpus(shared / "data/aishell/train", Reading())]
    divided = [tokenise("".join(words), lexicon) for words in texts]
    assert all(word in lexicon.entries for words in divided for word in words)
    assert sum(a == b for a, b in zip(texts, divided, strict=True)) > 0.8 * len(texts)


def test_kaldi_directory_of_commands_is_read_once_they_are_allowed(shared):
    folder = shared / "formats/kaldi/mini_librispeech2"
    with pytest.raises(InputError, match=r"wav\.scp:1: .*allow_pipes=true"):
        read_samples(read_corpus(folder, Reading())[0], Reading())
    if not shutil.which("sox"):
        pytest.skip("its commands need sox")
    reading = Reading(allow_pipes=True)
    utterances = read_corpus(folder, reading)
    assert [u.speaker for u in utterances] == [
        "lbi-3536-23268",
        "lbi-6241-61943",
        "lbi-8842-304647",
    ]
    # The first segment starts a second in and overshoots by as much.
    assert [len(read_samples(u, reading)[0]) for u in utterances] == [302240, 111200, 155360]


def test_textgrid_beside_its_recording_cuts_it_into_turns(shared):
    utterances = read_corpus(shared / "formats/textgrid", Reading())
    assert utterances[0].text.startswith("this is the acoustic corpus")
    for utterance in utterances:
        samples, rate, _ = read_samples(utterance, Reading())
        assert len(samples) / rate == pytest.approx(
            (utterance.end or 26.72) - utterance.start, 0.01
        )
