import os
import sys
import types

import numpy as np
import pytest

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.kernels.machine import Machine
from segscore.models.storage import model_hash
from segscore.runtime import slurm
from segscore.runtime.executor import Executor
from segscore.runtime.pools import Pool
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training import feature_store, passes
from segscore.training.recipe import train_model

TWO = Runtime(device="cpu", threads=2)


def batches(count, frames):
    """As much of an alignment as `Passes` looks at."""
    store = types.SimpleNamespace(sizes=[frames] * count)
    return types.SimpleNamespace(batches=list(range(count)), store=store)


def noise(worker, alignment, number):
    return [np.random.default_rng(number).normal(size=50) * 10.0 ** (number % 9)]


def test_the_model_is_the_same_on_one_core_in_forks_and_in_shards(demo, tmp_path, monkeypatch):
    monkeypatch.setattr(feature_store, "_BATCH_FRAMES", 1000)
    monkeypatch.setattr(passes, "_GROUP_FRAMES", 4000)
    start, started = Pool._start, []
    monkeypatch.setattr(Pool, "_start", lambda *given: started.append(1) or start(*given))
    utterances = read_corpus(demo / "train", Reading())[::9]
    lexicon, settings = segscore.read_lexicon(demo / "lexicon.txt"), Training(rounds=2)

    def train(threads, shards):
        started.clear()
        runtime, work = Runtime(device="cpu", threads=threads), tmp_path / f"{threads}-{shards}"
        given = utterances, lexicon, settings, runtime, Reading(), work
        return model_hash(train_model(*given, sharding=Sharding(shards=shards)).model)

    alone = train(1, 1)
    assert not started
    assert train(2, 1) == alone and len(started) == 2 * (sys.platform == "linux")
    assert train(2, 3) == alone and len(started) == 2  # for all the passes together


@pytest.mark.parametrize("search", [False, True])
def test_sums_keep_their_bits_however_many_threads_make_them(search, tmp_path):
    def total(threads):
        runtime = Runtime(device="cpu", threads=threads)
        with Executor(tmp_path, runtime, Sharding()).with_lasting_processes() as executor:
            runner = passes.Passes(Machine(runtime), executor)
            return runner.sum_batches(noise, batches(30, 100_000), "", search)[0]

    assert np.array_equal(total(1), total(3))
    np.testing.assert_allclose(total(2), sum(noise(None, None, n)[0] for n in range(30)))
    assert not os.listdir(tmp_path)


def test_only_a_few_results_wait_to_be_taken(tmp_path):
    begun = []
    runner = passes.Passes(Machine(TWO), Executor(tmp_path, TWO, Sharding()))
    results = runner.map_batches(lambda _, __, number: begun.append(number), batches(100, 1), "")
    assert max(len(begun) - taken for taken, _ in enumerate(results)) <= 4 and len(begun) == 100


def test_only_large_passes_are_submitted_to_slurm(tmp_path, monkeypatch):
    submitit = pytest.importorskip("submitit")
    monkeypatch.setattr(slurm, "_make_executor", lambda logs, *_: submitit.LocalExecutor(logs))

    def list_running(cluster):
        return {job.job_id for job in cluster._jobs.values() if job.state == "RUNNING"}

    monkeypatch.setattr(slurm.Slurm, "_list_queued", list_running)
    monkeypatch.setattr(slurm.Slurm, "poll_seconds", 0.1)
    runtime, here = Runtime(device="cpu", threads=1), os.getpid()
    executor = Executor(tmp_path, runtime, Sharding(shards=2, cluster="slurm"))

    def submitted(frames, search):
        def work(worker, alignment, number):
            return [np.array([os.getpid() != here], int)]

        runner = passes.Passes(Machine(runtime), executor)
        return runner.sum_batches(work, batches(4, frames), "", search)[0].item()

    assert submitted(20_000, search=True) == submitted(500_000, search=False) == 0
    assert submitted(500_000, search=True) == 4
