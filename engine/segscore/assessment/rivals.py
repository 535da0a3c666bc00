"""Each aligned phone against its rivals: every other phone in its place, and silence.

A phone's frames are searched again. The graph has a branch for each rival, between the phone's own
neighbours, and an end for each branch, so one search scores them all.
"""

import functools
import math
from collections.abc import Iterator, Sequence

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
from segscore.models.context import EDGE, SILENCE, SINGLE, ContextDependency, word_places

_TOGETHER = 512  # phones that are searched at once
_KEPT_GRAPHS = 4096


def list_phones(model: AcousticModel) -> tuple[str, ...]:
    """Return the phones that may be heard. The divider of a CTC model's words is not one."""
    divider = model.tokens.separator if model.tokens else None
    return tuple(phone for phone in model.phones if phone != divider)


class RivalScorer:
    """Scores the rivals of aligned phones, on one machine."""

    def __init__(self, model: AcousticModel, machine: Machine) -> None:
        self._context = model.context
        self._phones = list_phones(model)
        self._viterbi = Viterbi(model, machine)
        build = functools.partial(build_rival_graph, model.context, self._phones)
        self._get_graph = functools.lru_cache(_KEPT_GRAPHS)(build)

    def score(self, item: Features, words: Sequence[Said]) -> np.ndarray:
        """Return [N, P + 1] for the N phones of `words`, which must have pronunciations.

        Column p is the score of phone p of `list_phones` over those frames, and the last column is
        that of silence. It is -inf for a phone that cannot be so short.
        """
        count = len(self._phones) + 1
        read = functools.partial(read_word_scores, count=count)
        found = [np.zeros((0, count), np.float32)]
        with self._viterbi.machine.exact():
            for tasks in rounds(self._make_tasks(item, words), _TOGETHER, lambda _: 1):
                found.append(np.array(self._viterbi.run(tasks, math.inf, read)))
        return np.concatenate(found)

    def _make_tasks(self, item: Features, words: Sequence[Said]) -> Iterator[Task]:
        for number, said in enumerate(words):
            first, last = said.phones[0].start, said.phones[-1].end
            frames = item.frames(first, last)
            for (_, start, end, _), context in zip(
                said.phones, self._list_contexts(words, number), strict=True
            ):
                yield Task(frames[start - first : end - first], self._get_graph(*context))

    def _list_contexts(self, words: Sequence[Said], number: int) -> list[tuple[str, str, str]]:
        """Return the neighbours and the place of each phone of that word."""
        phones = words[number].phones
        if self._context.tokens:  # a token is a spike, without the blanks that its context decides
            return [(EDGE, EDGE, SINGLE)] * len(phones)
        names = [EDGE, *(phone.symbol for phone in phones), EDGE]
        if self._context.across_words:
            if number and (before := words[number - 1].phones[-1]).end == phones[0].start:
                names[0] = before.symbol
            ahead = number + 1 < len(words)
            if ahead and (after := words[number + 1].phones[0]).start == phones[-1].end:
                names[-1] = after.symbol
        return list(zip(names, names[2:], word_places(len(phones)), strict=False))


def build_rival_graph(
    context: ContextDependency, phones: Sequence[str], left: str, right: str, place: str
) -> UnitGraph:
    """Build the graph in which phone p, with any silence round it, ends in the state p + 1.

    Silence alone ends in the state after those.
    """
    silent = len(phones) + 1
    arcs = [(0, silent, NO_UNIT, 0.0, False)]  # the last field is whether it opens a phone
    arcs += [(state, state, SILENCE, 0.0, False) for state in range(silent)]
    states = silent + 1
    for end, phone in enumerate(phones, 1):
        entry = 0
        for step in context.in_context(left, phone, right, place):
            offset = states - 1  # the topology's state 1 is the next new one
            for source, target, unit, weight in step.network:
                opens = bool(step.opens) and not source
                source = source + offset if source else entry
                arcs.append((source, target + offset, unit, weight, opens))
                states = max(states, target + offset + 1)
            entry = offset + 1
        arcs.append((entry, end, NO_UNIT, 0.0, False))

    sources, targets, units, weights, labels = np.array(arcs).T
    finals = np.full(states, -np.inf)
    finals[1 : silent + 1] = 0
    graph = Graph(sources, targets, units, weights, finals)
    return allow_hurry(UnitGraph(graph, labels.astype(np.int32), (None, PhoneStart(EDGE))))
