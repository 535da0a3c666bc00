import pytest
import torch
import triton
import triton.language as tl

from sanitiser import sanitised

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="it watches the interpreter")


@triton.jit
def _shift(values, step, BARRIER: tl.constexpr):
    places = values + tl.program_id(0) * 4 + tl.arange(0, 4)
    read = tl.load(places + step)
    if BARRIER:
        tl.debug_barrier()
    tl.store(places, read)


@pytest.mark.parametrize(
    ("size", "programs", "barrier", "fault"),
    [
        (4, 1, True, "out of bounds"),
        (5, 1, False, "a read and a change"),
        (9, 2, True, "race between programs"),
    ],
)
def test_the_sanitiser_finds_what_the_interpreter_hides(size, programs, barrier, fault):
    with pytest.raises(Exception, match=fault), sanitised():
        _shift[(programs,)](torch.zeros(size), 1, barrier)


def test_a_barrier_between_the_read_and_the_write_satisfies_the_sanitiser():
    values = torch.arange(5)
    with sanitised():
        _shift[(1,)](values, 1, True)
    assert values.tolist() == [1, 2, 3, 4, 4]


@triton.jit
def _count(counter):
    tl.store(counter, tl.load(counter) + 1)


def test_a_scalar_that_every_thread_reads_may_not_be_changed_without_a_barrier():
    with pytest.raises(Exception, match="a read and a change"), sanitised():
        _count[(1,)](torch.zeros(1))


@triton.jit
def _queue(counter, turns, unread):
    lanes = tl.arange(0, 16)
    tl.store(turns + lanes, tl.atomic_add(counter + lanes * 0, 1))
    tl.store(unread + lanes, tl.load(counter + 1 + lanes, lanes < 0))


def test_atomics_come_in_any_order_and_a_masked_lane_holds_junk():
    counter, turns, unread = torch.zeros(3, 16, dtype=torch.int32)
    with sanitised():
        _queue[(1,)](counter, turns, unread)
    assert turns.tolist() != sorted(turns.tolist()) == list(range(16)) and unread.all()
