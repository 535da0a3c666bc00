"""Real jobs, stopped or divided, against one unbroken process."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from segscore.runtime.claims import fingerprint
from segscore.version import VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("job", ["decode", "align", "distance", "train"])
def test_a_job_that_runs_out_of_disk_anywhere_ends_with_the_same_files(
    job, segscore_line, job_keys, result_files, tmp_path
):
    segscore_line(job, **job_keys[job], out="unbroken")
    expected = result_files(tmp_path / "unbroken")
    largest, usual = max(map(len, expected.values())), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (10, largest // 4, largest // 2, largest - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            printed = segscore_line(job, **job_keys[job], out="out", status=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert "the disk is full" in printed
        assert not any((tmp_path / "out" / name).exists() for name in [*expected, "metrics.json"])
    segscore_line(job, **job_keys[job], out="out")
    assert result_files(tmp_path / "out") == expected


def test_training_goes_on_after_kill_9(segscore_line, job_keys, result_files, tmp_path):
    keys = job_keys["train"] | {"rounds": 12}
    words = ["train", *(f"{key}={value}" for key, value in keys.items()), "out=out"]
    with subprocess.Popen([sys.executable, "-m", "segscore", *words]) as process:
        checkpoints = "out/.segscore/*/work/training/monophones-*"
        while process.poll() is None and len(list(tmp_path.glob(checkpoints))) < 4:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "resuming" in segscore_line(*words)
    segscore_line("train", **keys, out="unbroken")
    assert result_files(tmp_path / "out") == result_files(tmp_path / "unbroken")


@pytest.mark.parametrize("job", ["decode", "align"])
def test_shards_merge_into_the_files_of_one_process(
    job, segscore_line, job_keys, result_files, tmp_path
):
    segscore_line(job, **job_keys[job], adapt="true", out="one")
    segscore_line(job, **job_keys[job], adapt="true", shards=2, out="two")
    assert result_files(tmp_path / "two") == result_files(tmp_path / "one")


@pytest.mark.parametrize("unknown_then", [None, "nbest"])
def test_a_run_that_format_version_1_left_half_done_is_computed_again(
    unknown_then, segscore_line, result_files, demo, tmp_path
):
    """The fixture is never edited. Its release may also have lacked a key of today's."""
    out = Path(shutil.copytree(FIXTURES / "interrupted-v1", tmp_path / "out"))
    claim = json.loads((out / ".segscore/job.json").read_text())
    (scratch,) = out.glob(".segscore/*/work/..")
    (scratch / "staged").mkdir()  # Git keeps no empty folder
    if unknown_then:
        del claim["job"][unknown_then]
        (out / ".segscore/job.json").write_text(json.dumps(claim))
        scratch.resolve().rename(out / ".segscore" / fingerprint(claim["job"])[:16])
    keys = {"model": FIXTURES / "model-v1", "corpus": demo / "test", "lm": demo / "commands.arpa"}
    assert "another job" in segscore_line("decode", **keys, nbest=2, out=out, status=2)
    assert "another version of segscore" in segscore_line("decode", **keys, out=out)
    segscore_line("decode", **keys, out="fresh")
    assert result_files(out) == result_files(tmp_path / "fresh")
    assert json.loads((out / "metrics.json").read_text())["version"] == VERSION


def test_corrected_textgrids_and_a_recording_beside_them_outlive_any_rerun(
    segscore_line, job_keys, own_corpus, tmp_path
):
    segscore_line("align", **job_keys["align"], out="out")
    grid = min((tmp_path / "out/textgrids").iterdir())
    recording = Path(shutil.copy(own_corpus / f"audio/{grid.stem}.ogg", grid.parent))
    grid.write_text(corrected := grid.read_text() + "\n")
    (tmp_path / "out/unknown_words.tsv").unlink()
    assert grid.name in segscore_line("align", **job_keys["align"], out="out", status=2)
    assert grid.read_text() == corrected

    (tmp_path / "one.jsonl").write_text(json.dumps({"audio": str(recording), "text": "call"}))
    keys = job_keys["align"] | {"corpus": "one.jsonl", "overwrite": "true"}
    assert ".segscore/edited/1" in segscore_line("align", **keys, out="out")
    assert recording.exists()
    assert (tmp_path / "out/.segscore/edited/1/textgrids" / grid.name).read_text() == corrected


def test_a_cut_result_is_named_and_not_taken_for_finished(segscore_line, tmp_path):
    (tmp_path / "words").write_text("a EY\nb B IY\nc S IY\n")
    segscore_line("distance", lexicon="words", out="out")
    os.truncate(tmp_path / "out/matrix.npy", 130)
    printed = segscore_line("distance", lexicon="words", out="out", status=2)
    assert "matrix.npy" in printed and "overwrite=true" in printed
