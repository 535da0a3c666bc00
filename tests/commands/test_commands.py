"""Whole commands, on the bundled corpus."""

import json
import shutil
import sys

import pytest
import soundfile
from rapidfuzz.distance import Levenshtein

import segscore
from segscore.commands import demo as demo_job


def transcripts(path):
    return {name: words for name, *words in map(str.split, path.read_text().splitlines())}


def append(path, line):
    path.write_text(f"{path.read_text()}{line}\n")


def test_decode_prints_the_error_rate_of_the_text_that_it_wrote(segscore_line, job_keys, tmp_path):
    said = transcripts(job_keys["decode"]["corpus"] / "text")
    printed = segscore_line("decode", **job_keys["decode"], insertion_penalty=300, out="out")
    heard = transcripts(tmp_path / "out/text")
    errors = sum(Levenshtein.distance(said[name], heard[name]) for name in said)
    rate = errors / sum(map(len, said.values()))
    assert 0 < rate < 1
    assert f"WER {rate:.2%}" in printed
    assert json.loads((tmp_path / "out/metrics.json").read_text())["wer"] == pytest.approx(rate)
    timed = [line.split()[4] for line in (tmp_path / "out/words.ctm").read_text().splitlines()]
    assert timed == [word for words in heard.values() for word in words]


def test_python_and_a_runs_config_repeat_the_run(segscore_line, job_keys, result_files, tmp_path):
    segscore_line("decode", **job_keys["decode"], nbest=2, out="first")
    segscore_line("decode", preset="first/config.yaml", out="second")
    run = segscore.decode(**job_keys["decode"], nbest=2)
    assert result_files(tmp_path / "first") == result_files(tmp_path / "second")
    assert result_files(tmp_path / "first") == result_files(run.out)
    assert {r.id: r.text.split() for r in run.results()} == transcripts(run.out / "text")


@pytest.mark.parametrize("job", ["decode", "align", "train"])
def test_a_bad_utterance_is_listed_and_the_rest_finish(job, segscore_line, job_keys, tmp_path):
    (tmp_path / "corpus/audio/f3-04.ogg").write_bytes(b"")
    printed = segscore_line(job, **job_keys[job], out="out", status=3)
    assert "1 of 12 utterances failed" in printed
    _, row = (tmp_path / "out/failed.tsv").read_text().splitlines()
    assert row.startswith("f3-04\t") and "empty" in row
    if job != "train":
        assert len((tmp_path / "out/results.jsonl").read_text().splitlines()) == 11


def test_an_id_that_is_a_path_writes_nothing_outside_out(segscore_line, job_keys, tmp_path):
    corpus = job_keys["align"]["corpus"]
    for name, value in ("wav.scp", "audio/f3-00.ogg"), ("text", "stop"), ("utt2spk", "f3"):
        append(corpus / name, f"../../x {value}")
    segscore_line("align", **job_keys["align"], out="a/out")
    assert len(list(tmp_path.rglob("*.TextGrid"))) == 13
    assert {path.parent for path in tmp_path.rglob("*.TextGrid")} == {tmp_path / "a/out/textgrids"}


@pytest.mark.parametrize("flags", [(), ("-m",)])
def test_awkward_paths_work_as_typed(flags, segscore_line, job_keys, demo, tmp_path):
    folder = tmp_path / "my data, v=2 [é] (1)"
    shutil.copytree(job_keys["decode"]["corpus"], folder / "语料")
    shutil.copyfile(demo / "commands.gram", folder / "it's #1.gram")
    keys = {"corpus": folder / "语料", "grammar": folder / "it's #1.gram", "out": folder / "a,b=c"}
    segscore_line("decode", *flags, model=job_keys["decode"]["model"], **keys)
    (text,) = keys["out"].rglob("text")
    assert len(transcripts(text)) == 12


def test_a_cache_that_is_a_file_is_refused(segscore_line, job_keys):
    keys = job_keys["train"]
    assert "must be a folder" in segscore_line("train", **keys, cache=keys["lexicon"], status=2)


def test_an_edited_recording_makes_another_job(segscore_line, job_keys, tmp_path):
    segscore_line("decode", **job_keys["decode"], out="out")
    samples, rate = soundfile.read(tmp_path / "corpus/audio/f3-00.ogg")
    soundfile.write(tmp_path / "corpus/audio/f3-00.ogg", samples[: len(samples) // 2], rate)
    printed = segscore_line("decode", **job_keys["decode"], out="out", status=2)
    assert "contents of corpus differ" in printed


@pytest.mark.parametrize("job", ["decode", "train"])
def test_progress_is_drawn_only_on_a_terminal(job, segscore_line, job_keys, monkeypatch):
    assert "%|" not in segscore_line(job, **job_keys[job], out="piped")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in segscore_line(job, **job_keys[job], out="seen")
    assert "%|" not in segscore_line(job, **job_keys[job], out="quiet", progress="false")


@pytest.mark.parametrize(
    ("job", "heading"),
    [
        ("decode", "Errors by speaker"),
        ("align", "Words of lowest score"),
        ("distance", "Most confusable pairs"),
        ("classes", "Classes"),
        ("train", "log-likelihood"),
    ],
)
def test_every_kind_of_run_has_a_report(job, heading, segscore_line, job_keys, tmp_path):
    segscore_line(job, **job_keys[job], out="out")
    metrics = (tmp_path / "out/metrics.json").read_text()
    segscore_line("report", run="out")
    assert heading in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/metrics.json").read_text() == metrics


def test_the_demo_leaves_its_inputs_its_runs_and_a_report(segscore_line, monkeypatch, tmp_path):
    quick = {"rounds": 1, "perturb": 0, "contexts": False, "adaptive": False}
    monkeypatch.setattr(demo_job, "_QUICK", quick)
    assert "synthetic" in segscore_line("demo", out="demo")
    page = (tmp_path / "demo/report.html").read_text()
    assert page.count("<audio") == 12 and "speech is synthetic" in page
    keys = {"model": "demo/model", "corpus": "demo/data/test"}
    assert "no problems" in segscore_line("check", **keys, grammar="demo/data/commands.gram")


def test_a_bare_list_chooses_among_the_models_words(demo_model, own_corpus, tmp_path):
    one, two = list(segscore.load_model(demo_model).lexicon.entries)[:2]
    (tmp_path / "list").write_text(f"{one}\n{one} {two}\n")
    run = segscore.decode(demo_model, own_corpus, lexicon=tmp_path / "list", isolated=True)
    assert {result.text for result in run.results()} <= {one, f"{one}_{two}"}
    assert run.metrics["vocabulary"] == 2


def test_an_extra_lexicon_adds_to_the_models_words(demo_model, own_corpus, tmp_path):
    name, words = next(iter(transcripts(own_corpus / "text").items()))
    word, text = words[0], (own_corpus / "text").read_text()
    (own_corpus / "text").write_text(text.replace(f"{name} {word}", f"{name} Xarelto"))
    phones = segscore.load_model(demo_model).lexicon.entries[word][0].phones
    (tmp_path / "extra").write_text(f"Xarelto {' '.join(phones)}\n")
    run = segscore.align(demo_model, own_corpus, extra_lexicon=tmp_path / "extra")
    assert run.metrics["unknown_words"] == 0
    assert tuple(span.symbol for span in next(run.results()).phones[: len(phones)]) == phones


def test_the_report_of_a_temporary_run_outlives_the_run(demo_model, own_corpus):
    assert segscore.make_report(segscore.align(demo_model, own_corpus)).exists()
