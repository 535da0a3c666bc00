import os
import signal
import time

import pytest

import segscore
from segscore.commands.steps import distance_rows
from segscore.runtime import forks
from segscore.runtime.pieces import compute_pieces
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="forks need Linux")


def forked(worker, work):
    runtime = Runtime(device="cpu", threads=2)
    return list(compute_pieces(worker, range(8), [99] * 8, "", work, runtime, Sharding(), True))


def test_a_killed_fork_is_run_again(tmp_path):
    def worker(pieces, runtime):
        for piece in pieces:
            if piece == 5 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            yield f"{piece} {os.getpid()}".encode()

    pieces, processes = zip(*map(bytes.split, forked(worker, tmp_path)), strict=True)
    assert list(map(int, pieces)) == list(range(8))
    assert processes.count(processes[5]) == 1  # the other fork did the rest


def test_a_slow_fork_is_given_less(tmp_path):
    def worker(pieces, runtime):
        for piece in pieces:
            deadline = time.monotonic() + 60
            while piece == 1 and not (tmp_path / "7").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            (tmp_path / str(piece)).touch()
            yield str(os.getpid()).encode()

    processes = forked(worker, tmp_path)
    assert len(set(processes[3:])) == 1 and processes[1] != processes[7]


def test_a_forks_error_is_raised_here(tmp_path):
    def worker(pieces, runtime):
        for piece in pieces:
            if piece == 3:
                raise OSError("no space left")
            yield b""

    with pytest.raises(OSError, match="no space left"):
        forked(worker, tmp_path)


def test_forks_decode_as_one_thread_does(demo, demo_model, monkeypatch):
    monkeypatch.setattr(forks, "_LEAST_PIECES", 1)
    monkeypatch.setattr(forks, "_LEAST_SIZE", 1)
    keys = {"lm": demo / "commands.arpa", "adapt": True, "device": "cpu"}
    one, two = (segscore.decode(demo_model, demo / "test", threads=n, **keys) for n in (1, 2))
    assert list(one.results()) == list(two.results())


@pytest.mark.parametrize(
    ("job", "keys"), [("distances", {}), ("distances", {"top": 3}), ("classes", {})]
)
def test_forks_measure_words_as_one_thread_does(job, keys, demo_model, result_files, monkeypatch):
    monkeypatch.setattr(forks, "_LEAST_SIZE", 1)
    monkeypatch.setattr(distance_rows, "_LEAST_ROWS", 4)
    monkeypatch.setattr(distance_rows, "_FORKED_PAIRS", 1)
    fork, forked = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: forked.append(True) or fork())
    run = getattr(segscore, f"word_{job}")
    one, two = (run(model=demo_model, device="cpu", threads=n, **keys) for n in (1, 2))
    assert forked and result_files(one.out) == result_files(two.out)
