import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from triton.compiler.errors import CompilationError

from random_cases import random_trajectories
from segscore import pair_scores, segment_scores
from segscore.errors import InputError
from segscore.kernels import guard
from segscore.kernels.backends import pick_device
from segscore.kernels.pair_scores import triton_backend as pairs
from segscore.kernels.segment_scores import triton_backend as scores
from segscore.kernels.semi_markov import Graph, device_graph, semi_markov_search
from segscore.kernels.semi_markov import trial as search_trial
from segscore.kernels.semi_markov import triton_backend as search
from segscore.kernels.trials import OPERATIONS

TRITON = dict.fromkeys((operation.name for operation in OPERATIONS), "triton")
FIRST, SECOND = torch.device("cuda", 0), torch.device("cuda", 1)


@pytest.fixture
def only(gpus):
    """Forget the verdict on one operation. The interpreter takes a second for each trial."""

    def forget(name):
        for verdicts in guard._verdicts.values():
            del verdicts[name]

    return forget


def backends(name, device):
    return {operation.name: operation.backend(name, device) for operation in OPERATIONS}


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_every_kernel_passes_and_auto_then_means_triton(gpu, monkeypatch):
    monkeypatch.setattr(guard, "_verdicts", {})
    state = torch.get_rng_state()
    assert guard.triton_faults(gpu, OPERATIONS) == {}
    assert backends("auto", gpu) == TRITON
    assert torch.equal(state, torch.get_rng_state())


def test_the_trials_run_once_for_each_gpu_however_many_threads_ask(gpus, only):
    only("pair scores")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(backends, ["auto"] * 3, [SECOND] * 3)) == [TRITON] * 3
    assert gpus.launches["_keep_nearest"] == 1 and gpus.touched == {SECOND}
    backends("auto", FIRST)
    assert gpus.launches["_keep_nearest"] == 2


def in_tf32(inputs):
    return lambda *args: (inputs(*args).view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)


def later_ties_win(joined):
    def reversed_numbers(graphs, starts):
        arcs = device_graph.Arcs(*joined(graphs, starts))
        return arcs._replace(numbers=len(arcs.numbers) - 1 - arcs.numbers)

    return reversed_numbers


def without_back_off_weights(ngrams):
    def spoil(lm):
        tables = device_graph.Ngrams(*ngrams(lm))
        return tables._replace(backoffs=0 * tables.backoffs)

    return spoil


@pytest.mark.parametrize(
    ("trial", "owner", "name", "spoil"),
    [
        ("segment scores", scores, "_term_weights", in_tf32),
        ("segment scores", scores, "_term_weights", lambda f: lambda bank: f(bank) * np.nan),
        ("search", device_graph, "_join", later_ties_win),
        ("search", device_graph, "_ngrams", without_back_off_weights),
        ("pair scores", pairs, "keep_nearest", lambda _: lambda *_: None),
    ],
)
def test_a_kernel_that_disagrees_is_replaced_alone_with_one_warning(
    trial, owner, name, spoil, gpus, only, monkeypatch, caplog
):
    only(trial)
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    expected = TRITON | {trial: next(each.fallback for each in OPERATIONS if each.name == trial)}
    assert [backends("auto", SECOND) for _ in range(2)] == [expected] * 2
    (warning,) = caplog.messages
    assert f"cuda:1 ({trial}: results" in warning
    gpus.launches.clear()
    graph = Graph.from_arcs([(0, 0, 0, -1.0)], {0: 0.0})
    assert semi_markov_search(torch.zeros(1, 3, 1, 1, device=SECOND), graph).scores.tolist() == [-3]
    assert bool(gpus.launches) == (trial != "search")


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (RuntimeError("Failed to find C compiler.\nmore"), "Failed to find C compiler"),
        (CompilationError("def kernel():", None, "no such operation"), "no such operation"),
    ],
)
def test_triton_that_was_asked_for_and_cannot_compile_is_refused_with_the_cause(
    error, cause, gpus, only, monkeypatch
):
    only("search")
    monkeypatch.setattr(search.Search, "_forward", raising(error))
    with pytest.raises(InputError, match=cause):
        backends("triton", SECOND)
    assert backends("auto", SECOND)["search"] == "numba"


@pytest.mark.parametrize("trial", ["segment scores", "search", "pair scores"])
def test_a_public_function_tries_its_kernel_before_it_trusts_it(trial, gpus, only, monkeypatch):
    only(trial)
    for module, name in ((scores, "Scorer"), (search, "Search"), (pairs, "Targets")):
        monkeypatch.setattr(module, name, raising(RuntimeError("no compiler")))
    zeros, loop = torch.zeros(1, 3, 1, 1, device=SECOND), Graph.from_arcs([(0, 0, 0, -1)], {0: 0})
    bank = random_trajectories(0, 2, 1, 1, 2)
    call = {
        "segment scores": functools.partial(segment_scores, zeros[0], bank),
        "search": functools.partial(semi_markov_search, zeros, loop),
        "pair scores": functools.partial(pair_scores, ["a"], ["b"], "ab", device=SECOND),
    }[trial]
    call()
    with pytest.raises(InputError, match=f"{trial}: RuntimeError: no compiler"):
        call(backend="triton")


def test_a_gpu_on_which_torch_fails_too_is_refused(gpus, only, monkeypatch):
    only("search")
    monkeypatch.setattr(search_trial, "upload", failing_on_gpus(search_trial.upload))
    with pytest.raises(InputError, match=r"no kernel image.*device=cpu"):
        backends("auto", SECOND)


def failing_on_gpus(upload):
    fail = raising(RuntimeError("CUDA error: no kernel image is available"))
    return lambda array, device: fail() if device.type == "cuda" else upload(array, device)


def test_a_full_gpu_gives_no_verdict(gpus, only):
    only("pair scores")
    gpus.capacity = 0
    with pytest.raises(MemoryError):
        backends("auto", SECOND)
    gpus.capacity = 2**30
    assert backends("auto", SECOND) == TRITON and gpus.launches


def test_pair_scores_that_fall_back_to_the_cpu_are_still_given_on_the_gpu(gpus):
    guard._verdicts[SECOND]["pair scores"] = "no compiler"
    found = pair_scores(["ab"], ["b", "ab"], "ab", reduce="best", device=SECOND)
    assert found.device == SECOND and found.tolist() == [[-1, 0]] and not gpus.launches


def test_auto_passes_over_a_full_gpu_and_at_last_warns_and_takes_the_cpu(gpus, caplog):
    gpus.full.add(FIRST)
    assert pick_device("auto") == pick_device("cuda") == SECOND and not caplog.messages
    gpus.full.add(SECOND)
    assert pick_device("auto").type == "cpu" and "runs on the CPU" in caplog.text
    assert pick_device("cuda") == FIRST and pick_device("cuda:1") == SECOND


def test_cuda_without_a_gpu_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert pick_device("auto") == torch.device("cpu")
    with pytest.raises(InputError, match="Use device=cpu"):
        pick_device("cuda")


@pytest.mark.parametrize("name", ["cuda:2", "cuda:", "cuda:-1", "gpu", "cuda:one"])
def test_a_device_that_is_not_there_is_refused(name, gpus):
    with pytest.raises(InputError, match=f"device={name}"):
        pick_device(name)
