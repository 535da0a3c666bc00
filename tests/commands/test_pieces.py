import functools
import importlib
import os

import pytest
import torch

from segscore.errors import InputError
from segscore.runtime import slurm
from segscore.runtime.journal import Journals, append_pieces
from segscore.runtime.pieces import compute_pieces
from segscore.runtime.resources import divide
from segscore.runtime.shards import ShardError
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

# Shards import their worker by name, which pytest's way of loading this file does not allow.
WORKER = """
import os, signal
from segscore.errors import InputError

def squares(marks, fatal, pieces, runtime):
    for piece in pieces:
        with open(marks / "started", "a") as log:
            log.write(f"{piece} {runtime.threads}\\n")
        if piece == fatal and not (marks / "died").exists():
            (marks / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if piece < 0:
            raise InputError("negative", "file", 3)
        yield str(piece * piece).encode()
"""


@pytest.fixture
def squares(tmp_path, monkeypatch):

    (tmp_path / "toy_worker.py").write_text(WORKER)
    (tmp_path / "work").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    work = importlib.import_module("toy_worker").squares

    def run(pieces, fatal=None, **sharding):
        worker = functools.partial(work, tmp_path, fatal)
        runtime, ones = Runtime(threads=2, device="cpu"), [1] * len(pieces)
        done = compute_pieces(
            worker, pieces, ones, "", tmp_path / "work", runtime, Sharding(**sharding)
        )
        return [int(payload) for payload in done]

    return run


def started(tmp_path):
    return sorted(tuple(map(int, line.split())) for line in (tmp_path / "started").open())


def test_a_journal_cut_or_zeroed_at_any_byte_gives_only_whole_pieces(tmp_path):
    entries = [(0, b"first"), (1, b""), (2, b"third")]
    list(append_pieces(tmp_path, entries))
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        for padding in (b"", bytes(64)):
            path.write_bytes(whole[:size] + padding)
            journals = Journals(tmp_path)
            found = [(piece, journals.read(piece)) for piece in journals.scan()]
            assert found == entries[: len(found)]
    assert found == entries


def test_finished_pieces_are_not_done_again(squares, tmp_path):
    with pytest.raises(InputError):
        squares([1, 2, -3, 4])
    assert squares([1, 2, 3, 4]) == [1, 4, 9, 16]
    assert [piece for piece, _ in started(tmp_path)] == [-3, 1, 2, 3, 4]


def test_a_killed_shard_goes_on_from_its_last_piece_on_its_share_of_cores(squares, tmp_path):
    assert squares(range(6), fatal=3, shards=2) == [0, 1, 4, 9, 16, 25]
    assert started(tmp_path) == [(piece, 1) for piece in (0, 1, 2, 3, 3, 4, 5)]


def test_a_shards_refusal_reaches_the_user(squares):
    with pytest.raises(InputError, match="file:3: negative"):
        squares([-1], shards=2)


def test_a_shard_lost_too_often_stops_the_job(squares):
    with pytest.raises(ShardError, match="signal 9"):
        squares([1], fatal=1, shards=2, retries=0)


def test_a_lost_task_of_an_array_is_submitted_again(squares, monkeypatch):
    submitit = pytest.importorskip("submitit")
    monkeypatch.setattr(slurm, "_executor", lambda logs, *_: submitit.LocalExecutor(logs))
    monkeypatch.setattr(
        slurm, "_queued", lambda jobs: {j.job_id for j in jobs if j.state == "RUNNING"}
    )
    monkeypatch.setattr(slurm.Slurm, "poll_seconds", 0.1)
    assert squares(range(4), fatal=2, shards=2, cluster="slurm") == [0, 1, 4, 9]


def test_workers_get_different_gpus_and_split_the_cores(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)

    def shares(device, most, **options):
        divided = divide(Runtime(device=device, threads=8), most, **options)
        return [(share.device, share.threads) for share in divided]

    assert shares("auto", 10) == [("cuda:0", 3), ("cuda:1", 3), ("cuda:2", 2)]
    assert shares("cuda", 4, oversubscribe=True) == [(f"cuda:{n}", 2) for n in (0, 1, 2, 0)]
    assert shares("cuda:1", 4) == [("cuda:1", 8)]
    assert shares("cpu", 10) == [("cpu", 1)] * 8
