"""Word graphs to the unit graph that is searched.

The words that leave a state form a prefix tree, with each weight pushed as early as it can go, so
that a beam sees the language model at once. From where a word is alone in its branch, its
remaining states are shared with every other arc that takes it to the same place.
"""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segscore.formats.lexicon import Lexicon
from segscore.graphs.words import Mark, WordGraph
from segscore.kernels.semi_markov import NO_UNIT, Graph
from segscore.models.context import FILLER, SILENCE, ContextDependency, Step, Topology

FILLER_PHONE = "spn"
# The filler fits everything fairly well, so a frame of it has a cost, and so has entering it.
_FILLER_STEP = -12.0
_EXTRA_SPEECH, _SKIPPED_WORD = -80.0, -70.0
_OOV = (Step(((0, 1, FILLER, 0.0), (1, 1, FILLER, _FILLER_STEP)), FILLER_PHONE),)


class PhoneStart(NamedTuple):
    phone: str


class WordEnd(NamedTuple):
    word: str
    phones: tuple[str, ...]  # empty if the lexicon lacks the word


class Skip(NamedTuple):
    """A word of the transcript that was not said."""

    word: str


Label = PhoneStart | WordEnd | Skip | Mark | None


@dataclass(frozen=True, eq=False)
class UnitGraph:
    """The word graph's states keep their numbers in `graph`."""

    graph: Graph
    labels: np.ndarray  # [A] each arc's place in `symbols`
    symbols: Sequence[Label]


class _Entry(NamedTuple):
    steps: tuple[int, ...]
    weight: float
    label: int
    target: int


class Compiler:
    """Spells each word once, however many graphs it is in. Not for several threads at once."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon) -> None:
        self._context, self._lexicon = context, lexicon
        self._symbols: list[Label] = [None]
        self._labels: dict[tuple[type, Label], int] = {}
        self._steps: dict[Step, int] = {}
        self._networks: list[tuple[Topology, int, int]] = []  # with inner states, and label
        self._words: dict[str, list[tuple[tuple[int, ...], float, int]]] = {}

    def compile(
        self, words: WordGraph, lm_weight: float = 1, word_cost: float = 0, lenient: bool = False
    ) -> UnitGraph:
        """Silence is optional round every word, and the filler stands in for unknown words.

        With `lenient`, a path may also pass over a word, or through speech that no word covers.
        """
        out = _Arcs(words.states)
        leaving, pauses = defaultdict(list), {0}
        for source, target, label, weight in words.arcs:
            if not isinstance(label, str):
                out.add(source, target, NO_UNIT, weight * lm_weight, self._label(label))
                continue
            pauses.add(target)
            for steps, own, end in self._words.get(label) or self._spell(label):
                total = (weight + own) * lm_weight - word_cost
                leaving[source].append(_Entry(steps, total, end, target))
            if lenient:
                out.add(source, target, SILENCE, _SKIPPED_WORD, self._label(Skip(label)))
        for state in pauses:
            out.add(state, state, SILENCE, 0.0, 0)
            if lenient:
                out.add(state, inside := out.new_state(), FILLER, _EXTRA_SPEECH, 0)
                out.add(inside, inside, FILLER, _FILLER_STEP, 0)
                out.add(inside, inside, SILENCE, 0.0, 0)
                out.add(inside, state, NO_UNIT, 0.0, 0)
        tails: dict[tuple[int, int], list[int]] = {}
        while leaving:
            self._grow(out, *leaving.popitem(), tails)
        finals = {state: weight * lm_weight for state, weight in words.finals.items()}
        return out.finish(finals, self._symbols)

    def phone_loop(self, phone_cost: float) -> UnitGraph:
        """Any sequence of phones, each in any of its contexts."""
        out = _Arcs(1)
        out.add(0, 0, SILENCE, 0.0, 0)
        for phone in self._context.phones:
            out.add(0, state := out.new_state(), NO_UNIT, -phone_cost, 0)
            starts = [state]  # where the phone can be without having taken any time
            begun: list[int] = []
            for slot in self._context.slots:
                networks = dict.fromkeys(rule.network for rule in slot.get(phone, ())) or {(): None}
                merged = out.new_state()
                for network in filter(None, networks):
                    for source in starts + begun:
                        step = self._step(Step(network, phone if source in starts else None))
                        self._instantiate(out, source, end := out.new_state(), step, 0.0)
                        out.add(end, merged, NO_UNIT, 0.0, 0)
                starts, begun = (starts, [*begun, merged]) if () in networks else ([], [merged])
            for state in begun:
                out.add(state, 0, NO_UNIT, 0.0, 0)
        return out.finish({0: 0.0}, self._symbols)

    def _grow(
        self,
        out: "_Arcs",
        root: int,
        entries: list[_Entry],
        tails: dict[tuple[int, int], list[int]],
    ) -> None:
        waiting = [(root, entries, 0, 0.0)]  # state, its words, their steps taken, weight paid
        while waiting:
            state, entries, depth, paid = waiting.pop()
            branches = defaultdict(list)
            for entry in entries:
                if len(entry.steps) == depth:
                    out.add(state, entry.target, NO_UNIT, entry.weight - paid, entry.label)
                else:
                    branches[entry.steps[depth]].append(entry)
            for step, branch in branches.items():
                if len(branch) == 1:
                    best, child = branch[0].weight, self._tail(out, branch[0], depth + 1, tails)
                else:
                    best, child = max(entry.weight for entry in branch), out.new_state()
                    waiting.append((child, branch, depth + 1, best))
                self._instantiate(out, state, child, step, best - paid)

    def _tail(
        self, out: "_Arcs", entry: _Entry, taken: int, tails: dict[tuple[int, int], list[int]]
    ) -> int:
        """The state after `taken` steps of a word that has no rival left. Tails grow backward."""
        states = tails.get((entry.label, entry.target))
        if states is None:
            states = tails[entry.label, entry.target] = [out.new_state()]
            out.add(states[0], entry.target, NO_UNIT, 0.0, entry.label)
        while len(states) <= len(entry.steps) - taken:
            step = entry.steps[-len(states)]
            states.append(out.new_state())
            self._instantiate(out, states[-1], states[-2], step, 0.0)
        return states[len(entry.steps) - taken]

    def _instantiate(
        self, out: "_Arcs", source: int, target: int, step: int, weight: float
    ) -> None:
        """Only this step ever enters `target`, so a network may loop on its last state."""
        network, inner, label = self._networks[step]
        states = [source, target, *range(out.states, out.states + inner)]
        out.states += inner
        for a, b, unit, own in network:
            out.add(states[a], states[b], unit, own if a else own + weight, 0 if a else label)

    def _spell(self, word: str) -> list[tuple[tuple[int, ...], float, int]]:
        spelt = []
        for phones, weight in self._lexicon.entries.get(word) or [((), 0.0)]:
            steps = tuple(map(self._step, self._context.steps(phones) or _OOV))
            spelt.append((steps, weight, self._label(WordEnd(word, phones))))
        self._words[word] = spelt
        return spelt

    def _step(self, step: Step) -> int:
        if step not in self._steps:
            self._steps[step] = len(self._networks)
            inner = max(max(arc[:2]) for arc in step.network) - 1
            label = 0 if step.opens is None else self._label(PhoneStart(step.opens))
            self._networks.append((step.network, inner, label))
        return self._steps[step]

    def _label(self, symbol: Label) -> int:
        key = (type(symbol), symbol)  # as tuples, a phone and a skipped word can be equal
        if symbol is not None and key not in self._labels:
            self._labels[key] = len(self._symbols)
            self._symbols.append(symbol)
        return self._labels.get(key, 0)


class _Arcs:
    def __init__(self, states: int) -> None:
        self.states, self._numbers, self._weights = states, array("i"), array("f")

    def new_state(self) -> int:
        self.states += 1
        return self.states - 1

    def add(self, source: int, target: int, unit: int, weight: float, label: int) -> None:
        self._numbers.extend((source, target, unit, label))
        self._weights.append(weight)

    def finish(self, finals: dict[int, float], symbols: Sequence[Label]) -> UnitGraph:
        sources, targets, units, labels = np.frombuffer(self._numbers, np.int32).reshape(-1, 4).T
        ends = np.full(self.states, -np.inf, np.float32)
        ends[list(finals)] = list(finals.values())
        weights = np.frombuffer(self._weights, np.float32)
        return UnitGraph(Graph(sources, targets, units, weights, ends), labels.copy(), symbols)
