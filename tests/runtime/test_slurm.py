"""Watching a queue, with scripts in the place of Slurm's programs."""

import os
from pathlib import Path

import pytest

from segscore.errors import InputError
from segscore.runtime.slurm import Slurm
from segscore.settings.runtime import Runtime

pytest.importorskip("submitit")

# It lists only what is asked for by id, as squeue does for a hidden partition.
HIDDEN = 'case "$SQUEUE_STATES $*" in " --jobs=7 "*) printf "7_0\\n7_1\\n";; esac'


def install(name, script):
    Path(name).write_text(f"#!/bin/sh\n{script}\n")
    Path(name).chmod(0o755)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(Slurm, "poll_seconds", 0)
    install("sbatch", "echo Submitted batch job 7")
    install("scancel", 'echo "$*" > cancelled')
    install("srun", "exit 1")
    install("squeue", HIDDEN)
    cluster = Slurm("-p hidden -M far", Runtime(), tmp_path)
    cluster.submit({0: None, 1: None})
    return cluster


def test_tasks_in_a_hidden_partition_are_awaited_and_cancelled(cluster, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    assert cluster.poll() == {}
    cluster.close()
    assert Path("cancelled").read_text() == "--clusters=far 7_0 7_1\n"


@pytest.mark.parametrize("squeue", ["true", "echo 'error: Invalid job id specified' >&2; exit 1"])
def test_tasks_that_the_queue_has_forgotten_have_ended(squeue, cluster):
    install("squeue", squeue)
    assert list(cluster.poll()) == [0, 1]


def test_a_failing_squeue_is_reported_and_at_last_stops_the_job(cluster, monkeypatch, caplog):
    install("squeue", "echo no controller >&2; exit 1")
    assert cluster.poll() == cluster.poll() == {}
    assert caplog.text.count("no controller") == 1
    monkeypatch.setattr(Slurm, "patience_seconds", 0)
    with pytest.raises(OSError, match=r"squeue keeps failing \(no controller\)"):
        cluster.poll()


def test_a_folders_name_cannot_add_a_line_to_the_batch_script(cluster, tmp_path):
    with pytest.raises(InputError, match="line break"):
        Slurm(None, Runtime(), tmp_path / "a\ntouch b")
