"""What a page gives away, and what writing it may replace."""

import ntpath
import posixpath
import types

import pytest
import soundfile

from segscore import InputError, align, make_report
from segscore.report import paths
from segscore.report.paths import hide_folders

ROWS = [("u1", "ann", "a /uh/", "a /uh/")]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/Jo O'Neil/my talks/a b.wav: no such file", "…/a b.wav: no such file"),
        ("model=/data/a,/data/b", "model=…/a,…/b"),
        ('["/data/a", "/corpus"]', '["…/a", "…/corpus"]'),
        ("/data/a.wav: only 1/2 was read", "…/a.wav: only 1/2 was read"),
        ("ark:/data/feats.ark:12", "ark:…/feats.ark:12"),
        (r"C:\Users\Jo\a.wav", "…/a.wav"),
        ("1 / 2 / 3, and/or </s> test/text", "1 / 2 / 3, and/or </s> test/text"),
    ],
)
def test_absolute_paths_are_cut_to_their_last_name(text, shown):
    assert hide_folders(text) == shown


def test_a_page_names_no_folder_and_keeps_words_as_they_are(runs):
    audio = runs.root / "corpus/tone.wav"
    folder = runs.speech([(str(audio), *ROWS[0][1:])], first_failure=f"u: {audio}: empty")
    runs.table(folder / "failed.tsv", ("id", "reason"), ("u", f"{audio}: empty"))
    runs.table(folder / "damaged.tsv", ("id", "cause"), ("v", f"{audio}: cut short"))
    audio.unlink()
    page = runs.page(folder).read_text("utf-8")
    assert runs.root.name not in page
    assert "…/tone.wav: empty" in page and "…/tone.wav: cut short" in page
    assert ">/uh/<" in page


def test_a_sweep_over_paths_shows_only_where_they_differ(runs):
    rows = [(1, "p", f"/secret/{name}/model", 0.5, "") for name in "ab"]
    failed = ("", "q", "/secret/c/model", "", "/secret/c/model: no such folder")
    page = runs.page(runs.sweep(["model"], *rows, failed)).read_text("utf-8")
    assert "secret" not in page
    assert "…/a/model" in page and "…/b/model" in page


def test_old_words_are_not_drawn_over_a_changed_recording(demo, demo_model, tmp_path, caplog):
    name, text = (demo / "test/text").read_text().splitlines()[0].split(maxsplit=1)
    samples, rate = soundfile.read(demo / f"test/audio/{name}.ogg")
    corpus = tmp_path / "corpus"
    corpus.mkdir()
    for stem, transcript in ("said", text), ("untold", ""):
        soundfile.write(corpus / f"{stem}.wav", samples, rate)
        (corpus / f"{stem}.txt").write_text(transcript)
    run = align(demo_model, corpus, out=tmp_path / "out", threads=1)
    assert "data:audio" in make_report(run).read_text("utf-8")
    soundfile.write(corpus / "said.wav", samples[::-1], rate)
    page = make_report(run).read_text("utf-8")
    assert "data:audio" not in page and "the corpus has changed" in page
    assert "the corpus has changed" in caplog.text and tmp_path.name not in page


def test_audio_false_makes_a_page_with_the_words_and_no_clips(runs):
    folder = runs.speech(ROWS)
    assert "data:audio" in make_report(folder).read_text("utf-8")
    page = make_report(folder, audio=False).read_text("utf-8")
    assert "data:audio" not in page and "data:image" not in page
    assert "tier tier-words" in page


@pytest.mark.parametrize("name", ["decode/report.html", "page.html"])
def test_only_an_unedited_report_is_replaced(runs, name):
    folder = runs.speech(ROWS)
    page = runs.root / name
    out = None if page.parent == folder else page
    fresh = make_report(folder, out=out).read_bytes()
    page.write_bytes(edited := fresh.replace(b"<main>", b"<main>My notes"))
    with pytest.raises(InputError, match=f"{page.name}: this report has been edited"):
        make_report(folder, out=out)
    assert make_report(folder, out=out, overwrite=True).read_bytes() == fresh
    assert page.with_stem(f"{page.stem}.edited-1").read_bytes() == edited

    page.write_text("mine")
    with pytest.raises(InputError, match="not a report"):
        make_report(folder, out=out, overwrite=True)
    assert page.read_text() == "mine"


@pytest.mark.parametrize(
    ("system", "cells", "shown"),
    [
        (posixpath, ["/data/run1/lm", "/data/run2/lm", "3"], ["…/run1/lm", "…/run2/lm", "3"]),
        (ntpath, [r"C:\data\a\lm", r"C:\data\b\lm"], [r"…\a\lm", r"…\b\lm"]),
        (ntpath, [r"C:\lm", r"D:\lm"], [r"…C:\lm", r"…D:\lm"]),
    ],
)
def test_swept_files_of_one_name_show_where_their_paths_differ(system, cells, shown, monkeypatch):
    monkeypatch.setattr(paths, "os", types.SimpleNamespace(path=system, sep=system.sep))
    assert paths.shorten_paths(cells) == shown
