"""Faults that a GPU would show and Triton's interpreter hides, found by watching its accesses."""

import contextlib
import functools
from unittest import mock

import numpy as np
import torch

_READ, _WRITE, _ATOMIC = range(3)


def _tensors(value):
    if isinstance(value, tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if torch.is_tensor(value) else []


class _Launch:
    """The addresses that one launch touches."""

    def __init__(self, arguments):
        storages = [tensor.untyped_storage() for tensor in _tensors(arguments)]
        spans = sorted({(s.data_ptr(), s.data_ptr() + s.nbytes()) for s in storages})
        self.starts, self.ends = np.array(spans, np.uint64).T
        self.recent = ([], [], [])  # since the last barrier, by kind
        self.whole = ([], [], [])  # (program, addresses), by kind
        self.program = 0

    def touch(self, kind, pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        if not addresses.size:
            return
        span = np.searchsorted(self.starts, addresses.min(), "right") - 1
        assert span >= 0 and addresses.max() < self.ends[span], "access out of bounds"
        reads = self.recent[_READ]
        # Each lane may change the word that it has just read. A scalar is read by every thread.
        own = kind == _WRITE and pointers.data.size > 1
        if own and reads and np.array_equal(reads[-1][0], pointers.data):
            reads.pop()
        self.recent[kind].append((pointers.data, addresses))
        self.whole[kind].append((self.program, addresses))

    def barrier(self):
        """Any lane may be any thread, so a word that is changed may not be used in another way."""
        if not self.recent[_WRITE] and not self.recent[_ATOMIC]:
            self.recent[_READ].clear()
            return
        reads, writes, atomics = (
            np.concatenate([np.empty(0, np.uint64), *(addresses for _, addresses in kind)])
            for kind in self.recent
        )
        self.recent = ([], [], [])
        assert len(np.unique(writes)) == len(writes), "race: two writes of one word"
        assert not np.isin(atomics, writes).any(), "race: a write and an atomic"
        assert not np.isin(reads, np.append(writes, atomics)).any(), "race: a read and a change"

    def finish(self):
        """Programs that share a word must all only read it, or all only use atomics on it."""
        self.barrier()
        for changes, others in ((_WRITE, (_READ, _WRITE, _ATOMIC)), (_ATOMIC, (_READ,))):
            if self.program == 1 or not self.whole[changes]:
                continue
            words = np.concatenate([addresses for _, addresses in self.whole[changes]])
            owners = np.concatenate([np.full(len(a), p) for p, a in self.whole[changes]])
            order = np.argsort(words)
            words, owners = words[order], owners[order]
            for program, addresses in (each for kind in others for each in self.whole[kind]):
                at = np.searchsorted(words, addresses).clip(max=len(words) - 1)
                shared = (words[at] == addresses) & (owners[at] != program)
                assert not shared.any(), "race between programs"


def _spoilt(result, mask):
    """A GPU leaves any bits in the lanes that are masked off, where the interpreter has zeros."""
    junk = np.full(result.data.nbytes, 0x7B, np.uint8).view(result.data.dtype)
    result.data = np.where(mask.data, result.data, junk.reshape(result.data.shape))
    return result


def _load(original, pointers, mask, other, *more):
    result = original(pointers, mask, other, *more)
    # The interpreter also passes None for a scalar's `other` of 0.
    return _spoilt(result, mask) if other is None and result.data.size > 1 else result


def _shuffled(rng, original, operation, pointers, values, mask, *more):
    """A GPU takes the lanes of an atomic in any order, and the interpreter from first to last."""
    shape, order = pointers.data.shape, rng.permutation(pointers.data.size)
    lanes = (
        type(each)(np.broadcast_to(each.data, shape).ravel()[order], each.dtype)
        for each in (pointers, values, mask)
    )
    result = original(operation, *lanes, *more)
    result.data = result.data[order.argsort()].reshape(shape)
    return _spoilt(result, mask)


@contextlib.contextmanager
def sanitised():
    """Fail a launch that leaves its tensors or has a data race. Does nothing on a GPU.

    What a GPU leaves undefined is made so: the order of atomics, and lanes that are masked off.
    """
    from triton import knobs

    if not knobs.runtime.interpret:
        yield
        return
    from triton.runtime import interpreter

    builder, launches = interpreter.interpreter_builder, []
    execute = interpreter.GridExecutor.__call__

    def launch(executor, *args, **options):
        launches.append(_Launch((*args, *options.values())))
        execute(executor, *args, **options)
        launches.pop().finish()

    def next_program(*index):
        launches[-1].barrier()
        launches[-1].program += 1

    watchers = {
        "create_masked_load": lambda p, mask, *_: launches[-1].touch(_READ, p, mask),
        "create_masked_store": lambda p, _, mask, *__: launches[-1].touch(_WRITE, p, mask),
        "create_atomic_rmw": lambda _, p, __, mask, *___: launches[-1].touch(_ATOMIC, p, mask),
        "create_barrier": lambda: launches[-1].barrier(),
        "set_grid_idx": next_program,
    }

    def watched(watcher, original, *args):
        watcher(*args)
        return original(*args)

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(interpreter.GridExecutor, "__call__", launch))
        for name, change in (
            ("create_masked_load", _load),
            ("create_atomic_rmw", functools.partial(_shuffled, np.random.default_rng(0))),
        ):
            replacement = functools.partial(change, getattr(builder, name))
            patches.enter_context(mock.patch.object(builder, name, replacement))
        for name, watcher in watchers.items():
            replacement = functools.partial(watched, watcher, getattr(builder, name))
            patches.enter_context(mock.patch.object(builder, name, replacement))
        yield
