import dataclasses
import tempfile

import numpy as np
import pytest
import soundfile
import torch

import segscore
from segscore import Audio, InputError


@pytest.fixture(scope="module")
def model(demo_model):
    return segscore.load_model(demo_model)


@pytest.fixture(scope="module")
def said(demo):
    """Three utterances, the last two by one speaker, with 16-bit samples."""
    texts = dict(line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines())
    return [
        Audio(*soundfile.read(demo / f"test/audio/{n}.ogg", dtype="int16"), texts[n], n[:2], n)
        for n in ("m4-00", "f3-01", "f3-00")
    ]


def test_results_are_those_of_the_same_audio_in_files(model, said, demo, tmp_path, monkeypatch):
    for samples, rate, text, speaker, name in said:
        (folder := tmp_path / "corpus" / speaker).mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.wav", samples, rate)
        (folder / f"{name}.txt").write_text(text)
    for job, keys in (segscore.align, {}), (segscore.decode, {"lm": demo / "commands.arpa"}):
        expected = {each.id: each for each in job(model, tmp_path / "corpus", **keys).results()}
        with monkeypatch.context() as patch:
            (empty := tmp_path / job.__name__).mkdir()
            patch.chdir(empty)
            patch.setattr(tempfile, "tempdir", str(empty))
            results = job(model, said, **keys)
        assert results == [expected[audio.id] for audio in said]
        assert [result.text for result in results] == [audio.text for audio in said]
        assert not list(empty.iterdir())


def test_every_usual_form_of_samples_is_the_same_sound(model, said):
    samples, rate, text, *_ = said[0]
    floats = samples / 32768
    forms = [
        floats,
        floats.tolist(),
        samples.astype(np.float32),  # on the 16-bit scale
        samples.astype(np.int32) << 16,
        samples.astype(np.int32),
        samples.astype(np.int64),
        (samples.astype(np.int32) + 32768).astype(np.uint16),
        np.stack([floats, floats], 1),  # as soundfile has two channels
        torch.tensor(np.stack([floats, floats])),  # as torchaudio has
        torch.tensor(floats[None, None], requires_grad=True),
        torch.from_numpy(samples),
    ]
    expected = segscore.align(model, Audio(samples, rate, text))
    results = segscore.align(model, ((form, float(rate), text) for form in forms))
    assert results == [dataclasses.replace(expected, id=str(n)) for n in range(len(forms))]
    assert (forms[2] == samples).all()


def test_a_failure_is_raised_for_one_utterance_and_is_none_among_several(model, said, caplog):
    silent = Audio(np.zeros(8000), 16000, "stop")
    with pytest.raises(InputError, match="audio 0: the audio is silent"):
        segscore.align(model, silent)
    nan, empty = silent._replace(samples=np.full(8000, np.nan)), silent._replace(samples=[])
    results = segscore.align(model, [silent, said[0], nan, empty, said[1]._replace(text="")])
    assert [result and result.text for result in results] == [None, said[0].text, *[None] * 3]
    for reason in "silent", "NaN", "audio is empty", "transcript is empty":
        assert reason in caplog.text
    assert segscore.align(model, []) == []


def test_with_out_the_files_are_written_and_belong_to_those_samples(model, said, tmp_path):
    first = segscore.align(model, said[0], out=tmp_path / "out")
    assert (tmp_path / "out/textgrids/m4-00.TextGrid").exists()
    assert segscore.align(model, said[0], out=tmp_path / "out") == first
    with pytest.raises(InputError, match="overwrite"):
        segscore.align(model, said[0]._replace(samples=said[0].samples // 2), out=tmp_path / "out")


@pytest.mark.parametrize(
    ("corpus", "cause"),
    [
        (np.ones(8000), r"ndarray, not a path; audio in memory is Audio\(samples, rate"),
        ([np.ones(8000)], "audio 0: this is a ndarray"),
        ({"array": np.ones(8000), "sampling_rate": 8000}, "dict, not a path"),
        ((8000, np.ones(8000), "stop"), "rate must be a whole number of Hz, after the samples"),
        ((np.ones(8000), 16, "stop"), "16 Hz is outside"),
        ((np.ones((5, 8000)), 8000, "stop"), "give a batch as a list"),
        ((np.ones((2, 2, 8000)), 8000, "stop"), r"shape \[2, 2, 8000\]"),
        (("a.wav", 8000, "stop"), "array of real numbers"),
        ((np.ones(8000), 8000, ["stop"]), "text must be a string"),
        ((np.ones(8000), 8000), "align needs transcripts: give Audio"),
        ([Audio(np.ones(8000), 8000, "stop", id="a")] * 2, "duplicate id 'a'"),
    ],
)
def test_what_is_not_audio_with_a_rate_is_refused(model, corpus, cause):
    with pytest.raises(InputError, match=cause):
        segscore.align(model, corpus)
