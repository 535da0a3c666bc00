"""What the CPU search holds between frames.

A node is a state and, if the graph has an n-gram model, a history. One that something is on its way
to holds a slot: a row of scores, and one of back-pointers, for the next D frames.
"""

from typing import NamedTuple

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, I64, U32, merged_kernel
from segscore.kernels.simd import Vector

FRAME, LIVE, SLOT_STAMP, CELL_STAMP = range(4)
HANDFUL = 128  # entries that go through the steps of `extend_tokens` together


class Rules(NamedTuple):
    longest: int
    beam: float
    max_active: int
    entry_beam: float
    state_beam: float


class Entries(NamedTuple):
    """Arcs with a unit that a frame's tokens may set out on. Each array is [size + HANDFUL]."""

    tokens: U32  # less the frame's first
    arcs: U32  # places in `Adjacency`
    histories: I32  # of the target
    scores: F32  # α, plus the arc's weight and what the n-gram model adds


class Frontier(NamedTuple):
    """One thread's memory for up to `size` live nodes. Scores are less `offset`.

    A hash table's entry is a place plus a stamp that rises every frame, so it is never cleared.
    """

    slots: F32  # [size + 1, 2 D] scores, then the bits of back-pointers
    slot_keys: I64  # [size]
    slot_table: I32  # [2 size]
    top: F32  # [D + LANES] the best arrival at each coming frame
    counters: I64  # FRAME, LIVE, SLOT_STAMP, CELL_STAMP
    offset: F64  # [1] what has been taken off every score
    # A node that an epsilon arc may lead to waits in a cell. A plain graph's is its state's number.
    links: U32  # [cells] 0, or 2 + the next cell of the same level; 1 ends the list
    scores: F32  # [cells] valid where linked
    pointers: I32  # [cells] valid where linked
    cell_keys: I64  # [size]
    cell_table: I32  # [2 size]
    state_bests: F32  # [states] -inf between frames; empty for a plain graph
    heads: U32  # [depth + 1] 0, or 1 + the first cell of the level
    entries: Entries


@merged_kernel
def choose_pointers(offered: Vector, held: Vector, arrows: Vector, old: Vector) -> Vector:
    """The back-pointers of the better scores, and the lower of two that tie."""
    tied = simd.where(arrows < old, arrows, old)
    return simd.where(offered > held, arrows, simd.where(offered == held, tied, old))
