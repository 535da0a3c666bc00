import logging
import shutil

import pytest

import segscore
from segscore.commands.steps import language
from segscore.graphs import graph_cache
from segscore.graphs.lm_graph import LmGraph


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


def test_the_users_cache_keeps_the_latest_and_may_be_unusable(
    decode, builds, demo, tmp_path, monkeypatch
):
    monkeypatch.setattr(language, "LEAST_CACHED", 0)
    monkeypatch.setattr(graph_cache, "_MOST_BYTES", 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (edited := tmp_path / "lm").write_text("a note\n" + (demo / "commands.arpa").read_text())
    first = decode()
    decode(edited), decode(edited)
    assert len(builds) == 2 and len(list(tmp_path.glob("segscore/graphs/*.safetensors"))) == 1
    monkeypatch.setenv("XDG_CACHE_HOME", str(edited))
    assert decode() == first
