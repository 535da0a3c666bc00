import os

import pytest

import segscore
from segscore.distance import rows as distance_rows
from segscore.outputs import records as searching
from segscore.runtime import executor

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="forks need Linux")


def test_forks_decode_as_one_thread_does(demo, demo_model, result_files, monkeypatch):
    monkeypatch.setattr(executor, "_LEAST_PIECES", 1)
    monkeypatch.setattr(executor, "_LEAST_SIZE", 1)
    monkeypatch.setattr(searching, "_TASK_BYTES", 1)
    monkeypatch.setattr(searching, "_MERGED_TOGETHER", 5)
    keys = {"lm": demo / "commands.arpa", "adapt": True, "device": "cpu"}
    one, two = (segscore.decode(demo_model, demo / "test", threads=n, **keys) for n in (1, 2))
    assert result_files(one.out) == result_files(two.out)
    timed = {"speed": 0, "seconds": 0}
    assert one.metrics | timed == two.metrics | timed and one.metrics["scored"] > 5


@pytest.mark.parametrize(
    ("job", "keys"), [("distances", {}), ("distances", {"top": 3}), ("classes", {})]
)
def test_forks_measure_words_as_one_thread_does(job, keys, demo_model, result_files, monkeypatch):
    monkeypatch.setattr(executor, "_LEAST_SIZE", 1)
    monkeypatch.setattr(distance_rows, "_LEAST_ROWS", 4)
    monkeypatch.setattr(distance_rows, "_FORKED_PAIRS", 1)
    monkeypatch.setattr(distance_rows, "_SEARCHING_THREADS", 1)
    fork, forked = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: forked.append(True) or fork())
    run = getattr(segscore, f"word_{job}")
    one, two = (run(model=demo_model, device="cpu", threads=n, **keys) for n in (1, 2))
    assert forked and result_files(one.out) == result_files(two.out)
