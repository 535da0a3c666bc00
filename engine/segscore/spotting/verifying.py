"""Verification: how much better a term fits some frames than the words that were heard there."""

import itertools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.decoding.viterbi import Task, Viterbi, ViterbiBatch
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import WordArc, WordGraph
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.acoustic import AcousticModel
from segscore.models.context import ContextDependency
from segscore.spotting.first_pass import Heard, Phone

_NEIGHBOURS = 2  # phones on each side, which give a term its context and let its edges move
_PAUSE = 0.15  # seconds; after so long a gap, silence is the context
_MOST_WORDS = 50_000  # that a compiler makes before it is replaced, to bound its memory
_HEARD, _TERM = 1, 2  # the states in which the two readings end


class Trial(NamedTuple):
    """Other words in the place of a run of those that were heard."""

    heard: Heard
    first: int
    end: int
    wordings: Sequence[tuple[str, ...]]  # the best of them counts


class _Graphs:
    """One thread's compiler, which gets faster as it meets the same phones again."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon) -> None:
        self._entries = dict(lexicon.entries)
        self._given = len(self._entries)
        self._compiler = Compiler(context, Lexicon(self._entries))

    def __len__(self) -> int:
        """Count the words that it has made."""
        return len(self._entries) - self._given

    def compile(
        self,
        before: Sequence[Phone],
        heard: Sequence[Sequence[Phone]],
        wordings: Sequence[Sequence[str]],
        after: Sequence[Phone],
    ) -> UnitGraph:
        """Compile the words that were `heard`, or a wording, between these phones."""
        own = [word for phones in heard for word in self._name(phones)]
        choice = _build_choice(self._name(before), own, wordings, self._name(after))
        return self._compiler.compile(choice)

    def _name(self, phones: Sequence[Phone]) -> list[str]:
        """Make a word of these phones, if there are any. No other word starts with a space."""
        said = tuple(phone[0] for phone in phones)
        word = " ".join(["", *said])
        self._entries[word] = (Pronunciation(said),)
        return [word] if said else []


class Verifier:
    """Aligns a trial's words, and those that they would replace, with the same frames."""

    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, machine: Machine, adapted: bool
    ) -> None:
        """`lexicon` has the words of every trial."""
        self._viterbi = Viterbi(model, machine, adapted=adapted)
        self._context = model.context
        self._lexicon = lexicon
        self._threads = threading.local()
        self._pause = math.ceil(_PAUSE / model.front_end.frame_shift)
        self._beam = model.decoding.beam * model.traits.closed_beam

    def measure_gains(self, trials: Sequence[Trial]) -> np.ndarray:
        """Return each trial's score less that of what was heard, within the model's beam."""
        graphs = getattr(self._threads, "graphs", None)
        if graphs is None or len(graphs) > _MOST_WORDS:
            graphs = self._threads.graphs = _Graphs(self._context, self._lexicon)
        tasks = []
        for heard, first, end, wordings in trials:
            before, after, window = self._find_window(heard, first, end)
            frames = torch.from_numpy(heard.frames[window].astype(np.float32))
            graph = graphs.compile(before, heard.phones[first:end], wordings, after)
            tasks.append(Task(frames, graph))
        ends = self._viterbi.run(tasks, self._beam, _read_ends)
        heard_scores, scores = np.array(ends, float).reshape(-1, 2).T
        # A term that fits no path has no chance, even against words that fit none.
        return (scores - heard_scores.clip(-1e30)).clip(-self._beam, self._beam)

    def _find_window(
        self, heard: Heard, first: int, end: int
    ) -> tuple[Sequence[Phone], Sequence[Phone], slice]:
        """Return the phones before and after a run of words, and the frames of them all."""
        start, stop = heard.phones[first][0][1], heard.phones[end - 1][-1][2]
        earlier = [p for word in heard.phones[max(first - _NEIGHBOURS, 0) : first] for p in word]
        later = [p for word in heard.phones[end : end + _NEIGHBOURS] for p in word]
        before: list[Phone] = []
        after: list[Phone] = []
        for phone in earlier[::-1][:_NEIGHBOURS]:
            if start - phone[2] < self._pause:
                before, start = [phone, *before], phone[1]
        for phone in later[:_NEIGHBOURS]:
            if phone[1] - stop < self._pause:
                after, stop = [*after, phone], phone[2]
        start -= 0 if before else self._pause
        stop += 0 if after else self._pause
        return before, after, slice(max(start, 0), stop)


def _build_choice(
    before: Sequence[str],
    heard: Sequence[str],
    wordings: Sequence[Sequence[str]],
    after: Sequence[str],
) -> WordGraph:
    """Build the graph of `heard` or a wording, between a word or none on each side."""
    states = itertools.count(_TERM + 1)
    start = next(states) if before else 0
    arcs = [WordArc(0, start, word) for word in before]
    for middle, final in [(heard, _HEARD), *((words, _TERM) for words in wordings)]:
        words = [*middle, *after]
        chain = [start, *itertools.islice(states, len(words) - 1), final]
        arcs += map(WordArc, chain, chain[1:], words)
    return WordGraph(next(states), arcs, {_HEARD: 0.0, _TERM: 0.0})


def _read_ends(search: ViterbiBatch) -> list[list[float]]:
    return search.ends()[:, [_HEARD, _TERM]].tolist()
