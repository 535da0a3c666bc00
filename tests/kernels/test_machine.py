import contextlib
import threading

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from segscore.kernels.backends import full_precision
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Runtime
from simulated_gpus import Misuse, simulated_gpus

MB = 2**20


def batches_of(machine, sizes, work=lambda batch, memory: None):
    """The batches that succeed, after a check that each item got its own result."""
    done = []

    def record(batch, memory):
        work(batch, memory)
        done.append(batch)
        return [-size for size in batch]

    results = machine.in_batches(record, sizes, [size * MB for size in sizes], False)
    assert results == [-size for size in sizes]
    return done


def test_batches_hold_items_of_like_size_and_fit_the_memory():
    machine = Machine(Runtime(device="cpu", memory_mb=20))
    assert batches_of(machine, [1, 9, 30, 2, 8, 7, 2]) == [[30], [9, 8], [7], [2, 2, 1]]
    machine = Machine(Runtime(device="cpu", batch_size=2))
    assert batches_of(machine, [3, 3, 3]) == [[3, 3], [3]]


def test_items_that_go_singly_come_back_in_order():
    machine = Machine(Runtime(device="cpu", threads=2))
    assert machine.in_batches(lambda batch, _: [batch], "abc", [1, 3, 2], True) == [
        *map(list, "abc")
    ]


def test_a_batch_that_fills_the_gpu_is_freed_and_halved(gpus):
    def work(batch, memory):
        assert gpus.used == 0
        return [torch.empty(size * MB // 4, device="cuda:1") for size in batch]

    gpus.capacity = 9 * MB
    assert batches_of(Machine(Runtime(device="cuda:1")), [4] * 8, work) == [[4, 4]] * 4
    assert gpus.refusals == 2 and gpus.touched == {torch.device("cuda:1")}


def test_a_single_item_is_tried_with_less_memory_until_that_is_hopeless(gpus):
    def work(batch, memory):
        torch.empty(int(min(memory, 64 * MB)), dtype=torch.uint8, device="cuda:1")

    machine, gpus.capacity = Machine(Runtime(device="cuda:1")), 9 * MB
    assert batches_of(machine, [64], work) == [[64]]
    gpus.capacity = 0
    with pytest.raises(MemoryError, match="cuda:1"):
        batches_of(machine, [64], work)


@pytest.mark.parametrize(
    ("message", "retried"),
    [
        ("CUBLAS_STATUS_ALLOC_FAILED", True),
        ("[CUDA]: out of memory", True),
        ("cuFFT error: CUFFT_INTERNAL_ERROR", True),
        ("a bug", False),
    ],
)
def test_only_a_lack_of_memory_is_tried_again_whichever_library_reports_it(message, retried):
    def work(batch, memory):
        if len(batch) > 1:
            raise RuntimeError(message)

    with contextlib.nullcontext() if retried else pytest.raises(RuntimeError, match=message):
        assert batches_of(Machine(Runtime(device="cpu")), [4, 4], work) == [[4], [4]]


def test_any_array_is_uploaded_whole(gpu):
    machine, values = Machine(Runtime(device=str(gpu), backend="torch")), np.arange(6).reshape(2, 3)
    for array in (values, values.T, values[::-1], values[:0], np.broadcast_to(values, (2, 2, 3))):
        tensor = machine.upload(array)
        assert tensor.device == gpu and tensor.tolist() == array.tolist()


def test_uploads_are_pinned_and_leave_the_first_gpu_alone(gpus):
    machine = Machine(Runtime(device="cuda:1"))
    machine.upload(machine.upload(np.ones(3))), machine.upload(torch.ones(3))
    assert not gpus.pageable and not gpus.waits and gpus.touched == {machine.device}


def test_products_are_exact_whatever_the_caller_has_set(gpu):
    x = torch.full((64, 64), 1 + 2**-12, device=gpu)  # TF32 would round this to 1
    with torch.autocast("cuda"), Machine(Runtime(device=str(gpu), backend="torch")).exact():
        assert torch.equal(x @ torch.eye(64, device=gpu), x)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_tf32_stays_off_until_the_last_thread_has_finished(tf32):
    entered, released, seen = threading.Event(), threading.Event(), []

    def slow():
        with full_precision(torch.device("cpu")):
            entered.set()
            released.wait()
            seen.append(torch.backends.cuda.matmul.fp32_precision)

    with full_precision(torch.device("cpu")):
        (thread := threading.Thread(target=slow)).start()
        entered.wait()
    released.set()
    thread.join()
    assert [*seen, torch.backends.cuda.matmul.fp32_precision] == ["ieee", "tf32"]


OPERATIONS = [
    lambda x: x + torch.ones(3),
    lambda x: x + torch.tensor(1.0),
    lambda x: x + torch.ones(3, device="cuda:0"),
    lambda x: torch.cat([x, torch.ones(3)]),
    lambda x: torch.where(torch.ones(3) > 0, x, 0),
    lambda x: x.new_zeros(2).double().unsqueeze(0),
    lambda x: torch.zeros_like(x, device="cpu"),
    lambda x: torch.ones(3).to(x),
    lambda x: x.cpu() + torch.arange(3),
    lambda x: x.numpy(),
]


def test_the_simulation_places_and_refuses_as_torchs_fake_cuda_tensors_do():
    def outcomes(refusal):
        for operation in OPERATIONS:
            try:
                yield str(operation(torch.ones(3, device="cuda:1")).device)
            except refusal:
                yield "refused"

    with FakeTensorMode():
        expected = list(outcomes((RuntimeError, TypeError)))
    with simulated_gpus():
        assert list(outcomes(Misuse)) == expected
    assert set(expected) == {"refused", "cuda:1", "cpu"}
