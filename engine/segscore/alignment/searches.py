"""The searches of many recordings, run together.

Each recording's alignment is a generator that yields a `SearchRequest` when it needs one, and is
sent a `FoundPath`. So its logic reads in order, while threads or a GPU get whole batches.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from segscore.decoding.viterbi import Task, Viterbi, ViterbiBatch
from segscore.graphs.labels import UnitGraph
from segscore.kernels.semi_markov import Path

Outcome = TypeVar("Outcome")


class SearchRequest(NamedTuple):
    frames: Callable[[], Tensor]  # made for all the recordings at once, while a network is in cache
    graph: UnitGraph
    beam: float
    pause_costs: np.ndarray | None = None


class FoundPath(NamedTuple):
    path: Path
    gains: np.ndarray  # of each arc, over the filler


Searching = Generator[SearchRequest, FoundPath | None, Outcome]


def run_together(viterbi: Viterbi, jobs: Sequence[Searching[Outcome]]) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    answers: dict[int, FoundPath | None] = dict.fromkeys(range(len(jobs)))
    read = functools.partial(_read, viterbi)
    each: Any = viterbi.machine.map if viterbi.machine.on_host else map
    while answers:
        asked: dict[float, dict[int, SearchRequest]] = defaultdict(dict)
        for number, answer in answers.items():
            try:
                search = jobs[number].send(answer)
                asked[search.beam][number] = search
            except StopIteration as stop:
                outcomes[number] = stop.value
        answers = {}
        for beam, searches in asked.items():
            tasks = list(each(_make_task, [*searches.values()]))
            answers.update(zip(searches, viterbi.run(tasks, beam, read), strict=True))
    return [outcomes[number] for number in range(len(jobs))]


def _make_task(search: SearchRequest) -> Task:
    return Task(search.frames(), search.graph, search.pause_costs)


def _read(viterbi: Viterbi, search: ViterbiBatch) -> list[FoundPath | None]:
    rows = zip(search.trace_back(), search.tasks, strict=True)
    return [traced and FoundPath(*viterbi.read(traced, task.graph)) for traced, task in rows]
