import json
import logging
import shutil

import pytest
import soundfile

import segscore
from segscore.features.extraction import Extractor
from segscore.graphs.lm_graph import LmGraph
from segscore.vocabulary import language


@pytest.fixture
def builds(monkeypatch):
    """The language models that graphs were built of."""
    built, build = [], LmGraph.build
    monkeypatch.setattr(LmGraph, "build", lambda lm, *more: built.append(lm) or build(lm, *more))
    return built


@pytest.fixture
def decode(demo, demo_model):
    def run(lm=demo / "commands.arpa", **keys):
        audio = demo / "test/audio/f3-00.ogg"
        return next(segscore.decode(demo_model, audio, lm=lm, threads=1, **keys).results())

    return run


def test_one_graph_serves_every_weight_until_an_input_changes(decode, builds, demo, tmp_path):
    first = decode(cache=tmp_path)
    assert decode(cache=tmp_path) == first and len(builds) == 1
    heavier = decode(cache=tmp_path, lm_weight=15, insertion_penalty=3)
    assert len(builds) == 1 and heavier == decode(lm_weight=15, insertion_penalty=3) != first
    (edited := tmp_path / "lm").write_text("a note\n" + (demo / "commands.arpa").read_text())
    (extra := tmp_path / "extra").write_text("stop S T AA\n")
    builds.clear()
    decode(edited, cache=tmp_path), decode(cache=tmp_path, extra_lexicon=extra)
    assert len(builds) == 2


def test_a_damaged_graph_is_built_again(decode, builds, tmp_path):
    first = decode(cache=tmp_path)
    (file,) = tmp_path.glob("graphs/*.safetensors")
    whole = file.read_bytes()
    for damaged in (whole[:-9], whole[:-2000] + bytes(255 - b for b in whole[-2000:])):
        file.write_bytes(damaged)
        assert decode(cache=tmp_path) == first
    assert len(builds) == 3


def test_a_cached_graph_gives_its_warnings_again_by_the_files_new_name(
    decode, builds, demo, tmp_path, caplog
):
    lines = (demo / "lexicon.txt").read_text().splitlines()
    (fewer := tmp_path / "fewer").write_text("\n".join(lines[1:]))
    decode(cache=tmp_path, lexicon=fewer)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        decode(
            shutil.copy(demo / "commands.arpa", tmp_path / "copy"), cache=tmp_path, lexicon=fewer
        )
    assert len(builds) == 1 and f"{tmp_path / 'copy'}: the lexicon lacks 1" in caplog.text


def test_a_large_graph_goes_to_the_users_cache(decode, builds, tmp_path, monkeypatch):
    monkeypatch.setattr(language, "_LEAST_CACHED", 0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert decode() == decode() and len(builds) == 1
    assert len(list(tmp_path.glob("segscore/graphs/*.safetensors"))) == 1


def test_damaged_features_are_made_again(decode, tmp_path):
    first = decode(cache=tmp_path)
    (file,) = tmp_path.glob("features/*.safetensors")
    whole = file.read_bytes()
    file.write_bytes(whole[:-9000] + bytes(4096) + whole[-4904:])
    assert decode(cache=tmp_path) == first and file.read_bytes() == whole


@pytest.fixture
def corpus(demo, tmp_path):
    """Six WAV files of one speaker, with their transcripts beside them."""
    (folder := tmp_path / "corpus").mkdir()
    for line in (demo / "train/text").read_text().splitlines()[:6]:
        name, text = line.split(" ", 1)
        soundfile.write(folder / f"{name}.wav", *soundfile.read(demo / f"train/audio/{name}.ogg"))
        (folder / f"{name}.txt").write_text(text)
    return folder


@pytest.fixture(params=["train", "align", "decode"])
def job(request, corpus, demo, demo_model, tmp_path):
    """Runs a job on the corpus, with a cache, and gives its metrics."""
    keys = {"corpus": corpus, "cache": tmp_path / "cache", "threads": 1}
    keys |= {
        "train": {"lexicon": demo / "lexicon.txt", "rounds": 1, "perturb": 0, "discriminative": 0},
        "align": {"model": demo_model},
        "decode": {"model": demo_model, "lm": demo / "commands.arpa"},
    }[request.param]

    def run(out):
        getattr(segscore, request.param)(**keys, out=tmp_path / out)
        return json.loads((tmp_path / out / "metrics.json").read_text())

    return run


def test_a_recording_that_is_briefly_away_stops_the_job_and_is_then_read(job, corpus, monkeypatch):
    file, start = corpus / "f1-03.wav", Extractor.__init__

    def lose_file(*args, **keys):
        if file.exists():
            file.rename(corpus.parent / "away")
        start(*args, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(Extractor, "__init__", lose_file)
        with pytest.raises(OSError, match=r"f1-03\.wav.* could be read when the job began"):
            job("one")
    (corpus.parent / "away").rename(file)
    assert job("one")["failed"] == job("two")["failed"] == 0


def test_a_truncated_recording_stands_in_every_runs_files_and_status(job, corpus, tmp_path):
    file = corpus / "f1-03.wav"
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 7 // 10])
    for out in "fresh", "from-the-cache":
        metrics = job(out)
        assert (metrics["damaged"], metrics["status"]) == (1, 3)
        _, row = (tmp_path / out / "damaged.tsv").read_text().splitlines()
        assert row.startswith("f1-03\t") and "truncated" in row
