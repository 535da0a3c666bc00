import csv
import resource
import statistics

import pytest
import soundfile

import segscore


def read_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_three_tables_agree_and_a_failure_is_listed(segscore_line, job_keys, demo, tmp_path):
    (job_keys["align"]["corpus"] / "audio/f3-04.ogg").write_bytes(b"not audio")
    printed = segscore_line("assess", **job_keys["align"], out="out", status=3)
    assert "assessed 11 utterances" in printed and "1 of 12 utterances failed" in printed
    phones, words, utterances = (
        read_rows(tmp_path / "out" / f"{name}.tsv") for name in ("phones", "words", "utterances")
    )
    assert list(phones[0])[:7] == ["id", "word", "phone", "start", "end", "score", "heard"]
    assert all(0 <= float(row["score"]) <= 1 for row in phones)
    lexicon = segscore.read_lexicon(demo / "lexicon.txt").entries
    for word in words:
        own = [row for row in phones if (row["id"], row["place"]) == (word["id"], word["place"])]
        assert tuple(row["phone"] for row in own) in [way.phones for way in lexicon[word["word"]]]
        mean = statistics.fmean(float(row["score"]) for row in own)
        assert float(word["score"]) == pytest.approx(mean, abs=1e-3)
    assert len(utterances) == 11
    for row in utterances:
        said = [word["word"] for word in words if word["id"] == row["id"]]
        minutes = (float(row["end"]) - float(row["start"])) / 60
        assert row["text"] == " ".join(said)
        assert float(row["words_per_minute"]) == pytest.approx(len(said) / minutes, rel=0.01)


def test_a_pause_is_measured_and_times_are_in_the_recording(demo, demo_model, tmp_path):
    samples, rate = soundfile.read(demo / "test/audio/f3-02.ogg")  # "turn left"
    soundfile.write(tmp_path / "a.wav", [*samples] * 3, rate)
    length = len(samples) / rate
    (tmp_path / "wav.scp").write_text("a a.wav\n")
    (tmp_path / "segments").write_text(f"u a {length} {3 * length}\n")
    (tmp_path / "text").write_text("u turn left turn left\n")
    run = segscore.assess(demo_model, tmp_path)
    words = read_rows(run.out / "words.tsv")
    assert (
        length < float(words[0]["start"]) == pytest.approx(float(words[2]["start"]) - length, 0.02)
    )
    gap = float(words[2]["start"]) - float(words[1]["end"])
    assert [float(row["pause_before"]) for row in words] == pytest.approx([0, 0, gap, 0], abs=2e-3)
    assert read_rows(run.out / "utterances.tsv")[0]["pauses"] == "1"


def test_a_fitting_job_resumes_and_knows_when_its_scores_change(
    segscore_line, job_keys, result_files, tmp_path
):
    segscore_line("assess", **job_keys["align"], out="first")
    rows = read_rows(tmp_path / "first/phones.tsv")
    lines = [f"{r['id']},{r['place']},{r['phone']},{int(r['phone'] != 'N')}\n" for r in rows]
    (tmp_path / "scores.csv").write_text("".join(["id,word,phone,score\n", *lines]))
    keys = job_keys["align"] | {"scores": "scores.csv", "fit": "new"}
    assert "made fit.safetensors" in segscore_line("assess", **keys, out="unbroken")
    expected = result_files(tmp_path / "unbroken")

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(expected["results.jsonl"]) // 2, usual[1]))
    try:
        assert "the disk is full" in segscore_line("assess", **keys, out="out", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert "resuming" in segscore_line("assess", **keys, out="out")
    assert result_files(tmp_path / "out") == expected
    assert "already" in segscore_line("assess", **keys, out="out")
    (tmp_path / "scores.csv").write_text("".join(["id,word,phone,score\n", *lines[1:]]))
    assert "another job" in segscore_line("assess", **keys, out="out", status=2)


def test_the_page_names_the_mistake_and_keeps_text_as_text(segscore_line, job_keys, tmp_path):
    corpus = job_keys["align"]["corpus"]
    (corpus / "utt2spk").write_text((corpus / "utt2spk").read_text().replace(" f3", " <b>f3"))
    (tmp_path / "extra.txt").write_text("nine N UW N\n")
    segscore_line("assess", **job_keys["align"], extra_lexicon="extra.txt", out="out")
    segscore_line("report", run="out")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "heard AY" in page and "<audio" in page
    assert page.partition('id="phones"')[2].partition("<td>")[2].startswith("UW<")
    assert "&lt;b&gt;f3" in page and "<b>f3" not in page
