"""The GPU search's memory: what each item of a batch holds, and how much room it is given.

A *node* is a state and a history, and its *key* is `history << 32 | state`. A hash table gives it a
*cell*, by which everything else names it. An *entry* is an arc that a token has set out on. A
*link* is an entry that arrived at a live node, as the best or within the lattice's margin of it.
Every tensor has a row for each item, as long as `Room` says. Types not named are int32.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.semi_markov.forward import START, SearchBatch
from segscore.kernels.semi_markov.graph import Graph
from segscore.kernels.simd import round_up

# Of a block of work. The interpreter takes as long over an operation however wide it is.
LANES = 512
INTERPRETED_LANES = 4096
# Two programs fit a multiprocessor. Left to itself, the assembler spills to fit more.
OPTIONS = {"num_warps": 8, "num_stages": 1, "maxnreg": 128}
NO_RANK = -0x7F800000  # the rank of -inf: see `triton_lanes.rank_of`
EMPTY = NO_RANK << 32  # a cell that nothing has arrived in
FREE = -1  # a cell that has no key
CELLS, ENTRIES, PASSING, LINKS = FAULTS = 1, 2, 4, 8  # what there was too little room for
WINDOW = 32  # the fewest frames between two prunings of the links
_USUAL_TOKENS = 3000  # in a frame, under a beam alone
_CHUNK_BYTES = 2**23  # of one item's scores
_WINDOW_LINKS = 2**17  # small graphs take longer windows, up to this many links


class Room(NamedTuple):
    """Multiples of 16, so that Triton compiles one kernel for all of them."""

    cells: int  # a power of two
    entries: int  # a power of two: the ring of entries with a unit, from the last D frames
    passing: int  # entries without a unit, in one frame. They follow the ring.
    links: int
    states: int  # for the state beam
    frames: int
    groups: int


class Status(NamedTuple):
    """One number for each item."""

    length: Tensor
    head: Tensor  # where in the ring the next entry goes
    keys: Tensor  # in the hash table
    nodes: Tensor  # live at the latest frame
    links: Tensor
    faults: Tensor  # any of FAULTS, and then the item's search has stopped
    lossy: Tensor  # whether the margin may have cost the lattice a path
    steps: Tensor  # of the best path


class Table(NamedTuple):
    keys: Tensor  # int64 [cells]
    cells: Tensor  # int64 [cells] this frame's best arrival: its rank above its inverted pointer
    bests: Tensor  # int64 [states] the frame plus one, above the best rank in each state


class Sums(NamedTuple):
    """For `triton_lanes.add_up`."""

    peaks: Tensor  # [cells], as are the others
    parts: Tensor  # int64
    totals: Tensor  # float64

    @classmethod
    def empty(cls, size: int, device: torch.device) -> "Sums":
        return cls(
            torch.full((size,), NO_RANK, dtype=torch.int32, device=device),
            torch.zeros(size, dtype=torch.int64, device=device),
            torch.full((size,), -math.inf, dtype=torch.float64, device=device),
        )


class Entries(NamedTuple):
    keys: Tensor  # int64, of the target. All are [entries + passing].
    targets: Tensor  # its cell
    sources: Tensor  # the cell that the source had at its frame
    histories: Tensor  # of the source
    starts: Tensor  # that frame
    units: Tensor
    pointers: Tensor  # plus the frame of arrival, this is the back-pointer
    scores: Tensor  # float32: α plus the arc's weight, less the offset of `starts`
    arrivals: Tensor  # float32: the score at the present frame


class Nodes(NamedTuple):
    """Those that something has arrived at in this frame."""

    cells: Tensor  # [cells], as are the others
    states: Tensor
    levels: Tensor
    scores: Tensor  # float32


class Tokens(NamedTuple):
    """The live nodes of one level that have arcs. Those arcs are numbered through from 0."""

    cells: Tensor  # [cells], as are all but the last
    histories: Tensor
    scores: Tensor  # float32
    held: Tensor  # float32: the LM look-ahead
    begins: Tensor  # the number of the first arc
    shifts: Tensor  # from an arc's number to its place in the graph
    marks: Tensor  # [lanes] zeros between uses


class Links(NamedTuple):
    """In groups, by the frame that they arrive at: its segments, then each level's epsilon arcs.

    The ends of paths are the segments of one more frame, and all lead to its cell 0.
    """

    sources: Tensor  # [links], as are the next four: cells, at the frames that they leave
    targets: Tensor
    pointers: Tensor
    # The bits of how far a link arrives behind the best. The best has the inverse of its source's
    # history instead, which is negative, and decides between two that tie in all else.
    slacks: Tensor
    arrivals: Tensor  # float32, less the frame's offset
    bounds: Tensor  # [groups] where each group begins
    offsets: Tensor  # [frames] float64: what has been taken off each frame's scores
    latest: Tensor  # int64 [D + 1, cells] a note on each node of the frames that a link can span


class Workspace(NamedTuple):
    status: Status
    table: Table
    entries: Entries
    firsts: Tensor  # [frames] where each frame's entries begin in the ring
    nodes: Nodes
    tokens: Tokens
    links: Links


class Plan:
    """Room for a search: all that its graphs could need, or a guess if that is much less.

    A guess that proves too small is doubled, and stays so for later searches of the same kind.
    """

    _doublings: dict[tuple[object, ...], list[int]] = {}  # noqa: RUF012

    def __init__(self, search: SearchBatch) -> None:
        graphs = list(dict.fromkeys(search.graphs))
        self.search, self.composed = search, graphs[0].composition is not None
        self._whole = search.beam == math.inf and not self.composed  # every node may be live
        self.depth = max(graph.depth for graph in graphs)
        self._sizes = np.max([_sizes(graph) for graph in graphs], 0).tolist()
        kind = search.longest, search.beam, search.max_active, search.margin, self.composed
        self._doubled = self._doublings.setdefault((*kind, self._sizes[0].bit_length()), [0] * 4)

    def grow(self, faults: int) -> None:
        for i, fault in enumerate(FAULTS):
            self._doubled[i] += bool(faults & fault)

    @property
    def window(self) -> int:
        """The frames between two prunings of the links."""
        return WINDOW << max(_WINDOW_LINKS // (WINDOW * self._links()[0]), 1).bit_length() - 1

    def room(self, length: int) -> Room:
        search, (states, timed, epsilon) = self.search, self._sizes
        limits = 2 * states, (search.longest + 1) * timed + 2, epsilon
        guesses = (
            n * self._tokens() << k for n, k in zip((16, 32, 8), self._doubled, strict=False)
        )
        cells, entries, passing = limits if self._whole else map(min, limits, guesses)
        links = int(self._most_links(length))
        bests = search.graphs[0].states if self.composed and search.state_beam < math.inf else 0
        cells, entries = (1 << (size - 1).bit_length() for size in (cells, entries))
        groups = (length + 2) * (self.depth + 1) + 1
        sizes = cells, entries, passing, links, bests, length + 2, groups
        if max(sizes) >= 2**30:
            raise MemoryError("one utterance's search is too large for a GPU: narrow its beam")
        return Room(*(round_up(max(size, 1), 16) for size in sizes))

    def bytes(self, lengths: Any) -> Any:
        """Of an item's `Workspace`, for a length or an array of them."""
        room, cell = self.room(0), 56 + 8 * (self.search.longest + 1)
        fixed = cell * room.cells + 40 * (room.entries + room.passing) + 8 * room.states
        return fixed + 20 * self._most_links(lengths) + (16 + 4 * self.depth) * lengths

    def _most_links(self, lengths: Any) -> Any:
        fresh, kept = self._links()
        return (np.minimum(self.window, lengths + 2) * fresh + lengths * kept) << self._doubled[3]

    def _tokens(self) -> int:
        most = min(self.search.max_active or _USUAL_TOKENS, 4 * _USUAL_TOKENS)
        return self._sizes[0] if self._whole else min(most, self._sizes[0])

    def _links(self) -> tuple[int, int]:
        """Guesses for a frame: the links that it makes, and those that outlast the prunings."""
        search, tokens, (_, timed, epsilon) = self.search, self._tokens(), self._sizes
        if search.margin is None:
            return 2 * tokens, 8 + tokens // 100
        most = search.longest * timed + epsilon + 1
        return min(6 * tokens, most), min(32 + tokens // 24, most)


def _sizes(graph: Graph) -> tuple[int, int, int]:
    """The most nodes that it can have, and arcs of theirs with a unit and without."""
    histories = len(graph.composition.ngrams.backoffs) if graph.composition else 1
    epsilon = int(np.count_nonzero(graph.units < 0))
    return graph.states * histories, (len(graph.units) - epsilon) * histories, epsilon * histories


def chunk_frames(longest: int, units: int, granule: int, allowed: float = math.inf) -> int:
    """The frames whose scores are held at once, if one item's may take `allowed` bytes."""
    fitting = int(min(allowed, _CHUNK_BYTES)) // (4 * longest * units)
    return max(fitting // granule * granule, round_up(longest, granule))


def lanes(device: torch.device) -> int:
    return LANES if device.type == "cuda" else INTERPRETED_LANES


def allocate(
    search: SearchBatch, room: Room, starts: np.ndarray, device: torch.device
) -> Workspace:
    """Memory in which one entry has arrived at frame 0: at each item's key in `starts`."""
    items, i32, i64, f32 = len(starts), torch.int32, torch.int64, torch.float32

    def rows(size: int, *kinds: torch.dtype) -> list[Tensor]:
        return [torch.empty((items, size), dtype=kind, device=device) for kind in kinds]

    def fill(size: int, value: int, kind: torch.dtype) -> Tensor:
        return torch.full((items, size), value, dtype=kind, device=device)

    entries = Entries(*rows(room.entries + room.passing, i64, *[i32] * 6, f32, f32))
    entries.keys[:, 0] = upload(starts, device)
    for column in (entries.sources, entries.histories, entries.arrivals):
        column[:, 0].zero_()
    entries.pointers[:, 0].fill_(START)
    counts = np.zeros((len(Status._fields), round_up(items, 4)), np.int32)  # each row is aligned
    status: Any = Status(*counts)  # of arrays
    # A table that is said to be full is built anew from the entries.
    status.length[:items], status.head[:], status.keys[:] = search.lengths, 1, room.cells
    (keys,), (firsts,) = rows(room.cells, i64), rows(room.frames, i32)
    tokens = [*rows(room.cells, i32, i32, f32, f32, i32, i32), fill(lanes(device), 0, i32)]
    links = [*rows(room.links, i32, i32, i32, i32, f32), fill(room.groups, 0, i32)]
    links += [*rows(room.frames, torch.float64), fill((search.longest + 1) * room.cells, 0, i64)]
    return Workspace(
        Status(*upload(counts, device)),
        Table(keys, fill(room.cells, EMPTY, i64), fill(room.states, 0, i64)),
        entries,
        firsts,
        Nodes(*rows(room.cells, i32, i32, i32, f32)),
        Tokens(*tokens),
        Links(*links),
    )
