import functools
import importlib
import os
import signal
import subprocess
import sys
import time
import types

import pytest
import torch

from segscore.errors import InputError
from segscore.runtime import slurm
from segscore.runtime.devices import require_runtime
from segscore.runtime.executor import Executor, ShardError
from segscore.runtime.journal import Journal, append_pieces
from segscore.runtime.processes import Processes
from segscore.runtime.resources import divide, limit_threads
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

needs_forks = pytest.mark.skipif(sys.platform != "linux", reason="forks need Linux")

# Shards import their worker by name, which pytest's way of loading this file does not allow.
WORKER = """
import os, signal
from segscore.errors import InputError

def squares(marks, fatal, runtime, pieces):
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
        worker = functools.partial(functools.partial, work, tmp_path, fatal)
        runtime, ones = Runtime(threads=2, device="cpu"), [1] * len(pieces)
        done = Executor(tmp_path / "work", runtime, Sharding(**sharding)).map(
            worker, pieces, ones, ""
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
            journals = Journal(tmp_path)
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
    monkeypatch.setattr(slurm, "_make_executor", lambda logs, *_: submitit.LocalExecutor(logs))

    def list_running(cluster):
        return {job.job_id for job in cluster._jobs.values() if job.state == "RUNNING"}

    monkeypatch.setattr(slurm.Slurm, "_list_queued", list_running)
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


def devices_used(work, device, pieces=8, size=512):
    """Where each piece was done, by a worker that needs some memory there."""
    executor = Executor(work, Runtime(device=device, threads=2), Sharding())
    return [each.decode() for each in executor.map(placed, range(pieces), [size] * pieces, "")]


def placed(runtime):
    held = torch.ones(3, device=runtime.device)
    return lambda pieces: (str(held.device).encode() for _ in pieces)


@pytest.fixture
def forked_shards(gpus, monkeypatch):
    """A fresh interpreter would not have the simulated GPUs."""
    start = Processes.__init__
    monkeypatch.setattr(Processes, "__init__", lambda self, shares, fork: start(self, shares, True))
    monkeypatch.setattr(placed, "__module__", "placed_worker")
    monkeypatch.setitem(sys.modules, "placed_worker", types.SimpleNamespace(placed=placed))


@needs_forks
def test_a_large_job_uses_every_gpu_and_its_parent_none(gpus, forked_shards, tmp_path):
    require_runtime(Runtime())
    assert sorted(devices_used(tmp_path / "all", "auto")) == ["cuda:0"] * 4 + ["cuda:1"] * 4
    assert not gpus.touched
    assert set(devices_used(tmp_path / "named", "cuda:1")) == {"cuda:1"}
    assert set(devices_used(tmp_path / "small", "auto", size=10)) == {"cuda:0"}


@needs_forks
def test_others_take_over_from_a_full_gpu(gpus, forked_shards, tmp_path, caplog):
    gpus.full.add(torch.device("cuda:0"))
    assert devices_used(tmp_path / "one", "cuda") == ["cuda:1"] * 8
    assert "cuda:0 has too little free memory; going on without it" in caplog.text
    gpus.capacity = 0  # cuda:1 says that it has room, and then fills up
    assert devices_used(tmp_path / "both", "auto", size=1) == ["cpu"] * 8
    assert "on the CPU" in caplog.text
    with pytest.raises(MemoryError, match="too little free memory"):
        devices_used(tmp_path / "refused", "cuda", size=1)


def test_a_login_node_needs_no_gpu_for_its_tasks_to_have_one(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    runtime, cluster = Runtime(device="cuda", backend="triton"), Sharding(cluster="slurm")
    require_runtime(runtime, cluster)
    with pytest.raises(InputError, match="device=gpu"):
        require_runtime(Runtime(device="gpu"), cluster)
    with pytest.raises(InputError, match="Use device=cpu"):
        require_runtime(runtime)

    def submit(self, shards):
        raise InputError(f"submitted for {self._runtime.device} and {self._runtime.backend}")

    monkeypatch.setattr(slurm, "_make_executor", lambda *_: None)
    monkeypatch.setattr(slurm.Slurm, "submit", submit)
    with (
        Executor(tmp_path, runtime, cluster).with_lasting_processes() as executor,
        pytest.raises(InputError, match="submitted for cuda and triton"),
    ):
        executor.map(placed, [0], [1], "")


def forked(worker, work):
    runtime = Runtime(device="cpu", threads=2)
    return list(Executor(work, runtime, Sharding()).map(lambda _: worker, range(8), [99] * 8, ""))


@needs_forks
def test_a_killed_fork_is_run_again(tmp_path):
    def worker(pieces):
        for piece in pieces:
            if piece == 5 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            yield f"{piece} {os.getpid()}".encode()

    pieces, processes = zip(*map(bytes.split, forked(worker, tmp_path)), strict=True)
    assert list(map(int, pieces)) == list(range(8)) and (tmp_path / "died").exists()
    assert int(processes[5]) != os.getpid()


@needs_forks
def test_a_fork_does_not_wait_for_its_parent_s_pool_of_threads(tmp_path):
    def worker(pieces):
        for _ in pieces:
            threads = torch.get_num_threads()
            if os.getpid() == parent or threads == 1:
                torch.ones(2**20).double()
            yield str(threads).encode()

    parent = os.getpid()
    with limit_threads(2):
        assert sorted(forked(worker, tmp_path)) == [b"1"] * 7 + [b"2"]


@needs_forks
def test_a_slow_fork_is_given_less(tmp_path):
    def worker(pieces):
        for piece in pieces:
            deadline = time.monotonic() + 60
            while piece == 0 and not (tmp_path / "6").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            (tmp_path / str(piece)).touch()
            yield str(os.getpid()).encode()

    processes = forked(worker, tmp_path)
    assert len(set(processes[2:7])) == 1 and processes[0] != processes[6]


@needs_forks
def test_a_forks_error_is_raised_here(tmp_path):
    def worker(pieces):
        for piece in pieces:
            if piece == 3:
                raise OSError("no space left")
            yield b""

    with pytest.raises(OSError, match="no space left"):
        forked(worker, tmp_path)


# It has no `if __name__ == "__main__"`, as a user's script may not.
SCRIPT = """
import functools, sys
from pathlib import Path
from segscore.runtime.executor import Executor
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime
from sleeper import sleep

runtime, sharding = Runtime(device="cpu", threads=2), Sharding(shards=int(sys.argv[1]))
executor = Executor(Path("work"), runtime, sharding)
import signal  # tests that run as a background job inherit an ignored Ctrl-C
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    executor.map(functools.partial(functools.partial, sleep), range(8), [99] * 8, "")
except KeyboardInterrupt:
    sys.exit(130)
"""
SLEEPER = """
import os, time

def sleep(runtime, pieces):
    for piece in pieces:
        if piece != 7:  # which is done before forking
            open(f"{os.getpid()}.pid", "w").close()
            time.sleep(100)
        yield b""
"""


@needs_forks
@pytest.mark.parametrize(
    ("shards", "stop"), [(1, signal.SIGKILL), (2, signal.SIGKILL), (1, signal.SIGINT)]
)
def test_no_process_outlives_the_job(shards, stop, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "sleeper.py").write_text(SLEEPER)
    command = [sys.executable, "script.py", str(shards)]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, process_group=0) as job:
        while job.poll() is None and len(list(tmp_path.glob("*.pid"))) < 2:
            time.sleep(0.02)
        (os.killpg if stop == signal.SIGINT else os.kill)(job.pid, stop)  # Ctrl-C reaches them all
        # The pipe ends only when every child that holds it has ended.
        assert job.communicate(timeout=60)[1] == b""
    assert job.returncode == (130 if stop == signal.SIGINT else -stop)
