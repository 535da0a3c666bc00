import csv
import json
import re

import numpy as np
import pytest
import soundfile

import segscore
from segscore.spotting.first_pass import Listener


@pytest.fixture
def keys(demo, demo_model, own_corpus, tmp_path):
    """A search for the corpus's longest words and a phrase, and for a word that it lacks."""
    sentences = [line.split()[1:] for line in (own_corpus / "text").read_text().splitlines()]
    words = sorted({word for each in sentences for word in each}, key=lambda w: (-len(w), w))
    terms = [*map(str.title, words[:6]), " ".join(sentences[0][:2]), "Unsaid\t" + unsaid(demo)]
    (tmp_path / "terms.txt").write_text("\n".join(terms))
    search = {"model": demo_model, "corpus": own_corpus, "lm": demo / "commands.arpa"}
    return search | {"terms": tmp_path / "terms.txt", "cache": tmp_path / "cache"}


def unsaid(demo):
    return " ".join(segscore.read_lexicon(demo / "lexicon.txt").phones[::3])


def read_rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_hits_are_where_the_aligner_puts_the_terms(segscore_line, keys, tmp_path):
    printed = segscore_line("spot", **keys, out="out")
    hits = read_rows(tmp_path / "out/hits.tsv")
    assert list(hits[0]) == ["term", "id", "start", "end", "confidence"]
    aligned = {r.id: r.words for r in segscore.align(keys["model"], keys["corpus"]).results()}
    for hit in hits:
        first, *_, last = 2 * hit["term"].lower().split()
        words = aligned[hit["id"]]
        assert min(abs(w.start - float(hit["start"])) for w in words if w.symbol == first) < 0.1
        ends = (w.start + w.duration for w in words if w.symbol == last)
        assert min(abs(end - float(hit["end"])) for end in ends) < 0.1
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert metrics["hits"] == len(hits) >= 7 and metrics["f1"] > 0.9
    assert "found 7 of 8 terms" in printed and "term-weighted value" in printed
    counts = dict.fromkeys(("hits", "occurrences", "misses", "false_alarms"), "0")
    assert read_rows(tmp_path / "out/terms.tsv")[-1] == {"term": "Unsaid", **counts}


@pytest.mark.parametrize("more", [{"lm": None}, {"adapt": True}], ids=str)
def test_other_first_passes_find_the_terms_too(keys, more):
    metrics = segscore.spot(**keys | more).metrics
    assert metrics["precision"] > 0.8 and metrics["recall"] > 0.5


def test_a_name_that_no_lexicon_has_is_found_by_its_given_phones(keys, demo):
    word = keys["terms"].read_text().split()[0]
    phones = segscore.read_lexicon(demo / "lexicon.txt").entries[word.lower()][0].phones
    run = segscore.spot(**keys | {"terms": {word: None, "Xyzzy": " ".join(phones)}}, threshold=0.1)
    rows = read_rows(run.out / "hits.tsv")
    own, named = ([(r["id"], r["start"]) for r in rows if r["term"] == t] for t in (word, "Xyzzy"))
    assert own == named != []


def test_a_second_search_reads_no_audio_and_gives_what_a_first_would(
    keys, result_files, tmp_path, monkeypatch
):
    clips = [soundfile.read(path) for path in sorted((keys["corpus"] / "audio").iterdir())]
    rate = clips[0][1]
    joined = np.concatenate([np.pad(samples, (0, 2 * rate)) for samples, _ in clips])
    joined += np.random.default_rng(0).normal(0, 1e-4, len(joined))
    soundfile.write(tmp_path / "long.wav", joined, rate)
    assert len(joined) > 40 * rate
    texts = (keys["corpus"] / "text").read_text()
    (tmp_path / "long.txt").write_text(re.sub(r"(?m)^\S+", "", texts))
    keys["corpus"] = tmp_path / "long.wav"
    first = segscore.spot(**keys, out=tmp_path / "first")
    assert first.metrics["f1"] > 0.8
    assert max(hit.start for result in first.results() for hit in result.hits) > 20

    with monkeypatch.context() as patch:
        patch.setattr(Listener, "listen", None)
        patch.setattr("segscore.recognition.pieces.read_blocks", None)
        patch.setattr("segscore.features.extraction.read_blocks", None)
        segscore.spot(**keys, out=tmp_path / "second")
        assert segscore.spot(**keys | {"terms": ["lights"]}).metrics["terms"] == 1
    assert result_files(tmp_path / "second") == result_files(tmp_path / "first")

    soundfile.write(tmp_path / "long.wav", joined[: len(joined) // 3], rate)
    assert segscore.spot(**keys).metrics["hits"] < first.metrics["hits"]


def test_a_stopped_job_resumes_and_shards_change_nothing(
    segscore_line, keys, result_files, tmp_path, monkeypatch
):
    segscore_line("spot", **keys | {"cache": "sharded"}, shards=2, out="unbroken")
    listen, calls = Listener.listen, []

    def stop_later(self, items):
        calls.append(len(items))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return listen(self, items)

    monkeypatch.setattr("segscore.spotting.pipeline._CORE_ROUND", 1)
    monkeypatch.setattr(Listener, "listen", stop_later)
    segscore_line("spot", **keys | {"cache": "lost"}, threads=1, out="out", status=130)
    assert "resuming" in segscore_line("spot", **keys, threads=1, out="out")
    assert calls == [3] * 5  # of four speakers, only the third is heard twice
    assert result_files(tmp_path / "out") == result_files(tmp_path / "unbroken")
    keys["terms"].write_text("lights")
    assert "terms" in segscore_line("spot", **keys, out="out", status=2)


def test_the_terms_of_an_unreadable_recording_count_as_missed(keys, monkeypatch):
    whole = segscore.spot(**keys).metrics
    next((keys["corpus"] / "audio").glob("f3-00.*")).write_bytes(b"no audio")
    run = segscore.spot(**keys)
    assert run.status == 3 and list(run.failures()) == ["f3-00"]
    assert run.metrics["occurrences"] == whole["occurrences"]
    assert run.metrics["misses"] > whole["misses"]
    monkeypatch.setattr(Listener, "listen", None)  # the rest of its speaker is kept
    again = segscore.spot(**keys)
    assert (again.failures(), list(again.results())) == (run.failures(), list(run.results()))


def test_a_sweep_ranks_by_f1(segscore_line, keys, tmp_path):
    segscore_line("spot", "-m", "threshold=1,0.4", **keys, out="out")
    with open(tmp_path / "out/summary.csv") as file:
        best, worst = csv.DictReader(file)
    assert best["threshold"] == "0.4" and float(best["f1"]) > float(worst["f1"])


def test_the_page_has_a_clip_of_each_hit_and_terms_stay_text(keys, tmp_path, monkeypatch):
    run = segscore.spot(**keys | {"terms": {"=<b>bold</b>": "seven", "zero": None}}, threshold=0.1)
    assert read_rows(run.out / "hits.tsv")[0]["term"] == "'=<b>bold</b>"
    page = segscore.make_report(run).read_text()
    assert page.count("<audio") == run.metrics["hits"] > 2
    assert "=&lt;b&gt;bold" in page and "<b>bold" not in page and "not in the transcript" in page
    monkeypatch.setattr("segscore.report.hits.SHOWN_HITS", 2)
    page = segscore.make_report(run, audio=False).read_text()
    assert (page.count("<audio"), page.count("<mark>"), page.count('class="term"')) == (0, 2, 2)


def test_check_and_spot_refuse_phones_that_the_model_lacks(segscore_line, keys):
    assert "0 errors" in segscore_line("check", **keys).replace("no problems found", "0 errors")
    keys["terms"].write_text("Nguyen\tZH OY ZH")
    for command in ("check", "spot"):
        assert "the model lacks the phones" in segscore_line(command, **keys, status=2)
