"""Real jobs, stopped or divided, against one unbroken process."""

import json
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from segscore.runtime.folders import fingerprint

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
        checkpoints = "out/.segscore/*/work/model/work/monophones-*"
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
def test_a_run_that_format_version_1_left_half_done_is_finished(
    unknown_then, segscore_line, demo, tmp_path
):
    """The fixture is never edited. Its release may also have lacked a key of today's."""
    out = Path(shutil.copytree(FIXTURES / "interrupted-v1", tmp_path / "out"))
    claim = json.loads((out / ".segscore/job.json").read_text())
    (scratch,) = out.glob(".segscore/*/work/..")
    (scratch / "staged").mkdir()  # Git keeps no empty folder
    kept = next(scratch.glob("work/*.journal")).read_bytes()
    if unknown_then:
        del claim["job"][unknown_then]
        (out / ".segscore/job.json").write_text(json.dumps(claim))
        scratch.resolve().rename(out / ".segscore" / fingerprint(claim["job"])[:16])
    keys = {"model": FIXTURES / "model-v1", "corpus": demo / "test", "lm": demo / "commands.arpa"}
    assert "another job" in segscore_line("decode", **keys, nbest=2, out=out, status=2)
    assert "resuming" in segscore_line("decode", **keys, out=out)
    lines = (out / "results.jsonl").read_bytes().splitlines()
    assert len(lines) == 48 and sum(line in kept for line in lines) == 24
    assert json.loads((out / "metrics.json").read_text())["speed"] is None
