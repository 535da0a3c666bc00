"""Each aligned phone against its rivals: every other phone in its place, and silence.

A phone's frames are searched again. The graph has a branch for each rival, in that context, and an
end for each branch, so one search scores them all.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from segscore.alignment.casual import allow_hurry
from segscore.decoding.isolated import read_word_scores
from segscore.decoding.parses import Said
from segscore.decoding.viterbi import Task, Viterbi
from segscore.features.blocks import rounds
from segscore.features.frames import Features
from segscore.graphs.labels import PhoneStart, UnitGraph
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import NO_UNIT, Graph
from segscore.models.acoustic import AcousticModel
from segscore.models.context import EDGE, SILENCE, SINGLE, ContextDependency, Step, word_places

_TOGETHER = 512  # phones that are searched at once
_KEPT_GRAPHS = 4096
_PAUSE = 0.1  # seconds of a pause that the phone beside it may take


class Slot(NamedTuple):
    """A phone in its context. A neighbour is `EDGE` where the model does not hear it."""

    left: str
    phone: str
    right: str
    place: str


def list_phones(model: AcousticModel) -> tuple[str, ...]:
    """Return the phones that may be heard. The divider of a CTC model's words is not one."""
    divider = model.tokens.separator if model.tokens else None
    return tuple(phone for phone in model.phones if phone != divider)


class RivalScorer:
    """Scores the rivals of aligned phones, on one machine.

    Its methods take words that have pronunciations, and give a row of P + 1 scores for a phone.
    Column p is for phone p of `list_phones` in its place, and the last is for no phone. A score is
    -inf if that rival cannot be so short.
    """

    def __init__(self, model: AcousticModel, machine: Machine) -> None:
        self._context = model.context
        self._phones = list_phones(model)
        self._viterbi = Viterbi(model, machine)
        self._reach = math.ceil(_PAUSE / model.front_end.frame_shift)
        self._get_graph = functools.lru_cache(_KEPT_GRAPHS)(self._build_graph)

    def score(self, item: Features, words: Sequence[Said]) -> np.ndarray:
        """Score the rivals of every phone over that phone's own frames."""
        phones = (phone for said in words for phone in said.phones)
        tasks = (
            Task(item.frames(start, end), self._get_graph(None, slot._replace(phone=EDGE), None))
            for (_, start, end, _), slot in zip(phones, self._list_slots(words), strict=True)
        )
        return self._search(tasks)

    def score_freely(
        self, item: Features, words: Sequence[Said], rows: Iterable[int]
    ) -> np.ndarray:
        """Score the rivals of the phones in `rows`, with their neighbours and with free boundaries.

        Alignment squeezes a phone that was not said, and gives its sound to its neighbours. So its
        own frames tell that it is wrong, but often not what was said.
        """
        phones = [phone for said in words for phone in said.phones]
        slots = self._list_slots(words)

        def make_task(i: int) -> Task:
            slot, (_, start, end, _) = slots[i], phones[i]
            before, after = (
                slots[i - 1] if slot.left else None,
                slots[i + 1] if slot.right else None,
            )
            earliest = phones[i - 1].end if i else 0
            latest = phones[i + 1].start if i + 1 < len(phones) else len(item)
            start = phones[i - 1].start if before else max(start - self._reach, earliest)
            end = phones[i + 1].end if after else min(end + self._reach, latest)
            return Task(item.frames(start, end), self._build_graph(before, slot, after))

        return self._search(map(make_task, rows))

    def _search(self, tasks: Iterable[Task]) -> np.ndarray:
        count = len(self._phones) + 1
        read = functools.partial(read_word_scores, count=count)
        found = [np.zeros((0, count), np.float32)]
        with self._viterbi.machine.exact():
            for some in rounds(tasks, _TOGETHER, lambda _: 1):
                found.append(np.array(self._viterbi.run(some, math.inf, read)))
        return np.concatenate(found)

    def _list_slots(self, words: Sequence[Said]) -> list[Slot]:
        if self._context.tokens:  # a token is a spike, without the blanks that its context decides
            return [Slot(EDGE, each.symbol, EDGE, SINGLE) for said in words for each in said.phones]
        slots: list[Slot] = []
        last = None
        for said in words:
            places = word_places(len(said.phones))
            for number, (phone, start, end, _) in enumerate(said.phones):
                joined = start == last and (number > 0 or self._context.across_words)
                if joined:
                    slots[-1] = slots[-1]._replace(right=phone)
                slots.append(Slot(slots[-1].phone if joined else EDGE, phone, EDGE, places[number]))
                last = end
        return slots

    def _build_graph(self, before: Slot | None, slot: Slot, after: Slot | None) -> UnitGraph:
        branches = []
        for rival in (*self._phones, None):
            own = (
                before and before._replace(right=rival or slot.right),
                slot._replace(phone=rival) if rival else None,
                after and after._replace(left=rival or slot.left),
            )
            branches.append([each for each in own if each])
        return _build_branches(self._context, branches)


def _build_branches(context: ContextDependency, branches: Sequence[Sequence[Slot]]) -> UnitGraph:
    """Build the graph in which branch b, with any silence round it, ends in the state b + 1."""
    states = len(branches) + 1
    arcs = [
        (state, state, SILENCE, 0.0, False) for state in range(states)
    ]  # and if it opens a phone
    built: dict[tuple[int, Step], int] = {}  # branches that begin alike share those arcs
    for end, branch in enumerate(branches, 1):
        entry = 0
        for step in (step for slot in branch for step in context.in_context(*slot)):
            if (entry, step) not in built:
                built[entry, step], offset = states, states - 1  # its state 1 is the next new one
                for source, target, unit, weight in step.network:
                    opens = bool(step.opens) and not source
                    source = source + offset if source else entry
                    arcs.append((source, target + offset, unit, weight, opens))
                    states = max(states, target + offset + 1)
            entry = built[entry, step]
        arcs.append((entry, end, NO_UNIT, 0.0, False))

    sources, targets, units, weights, labels = np.array(arcs).T
    finals = np.full(states, -np.inf)
    finals[1 : len(branches) + 1] = 0
    graph = Graph(sources, targets, units, weights, finals)
    return allow_hurry(UnitGraph(graph, labels.astype(np.int32), (None, PhoneStart(EDGE))))
