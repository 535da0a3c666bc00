"""The searches of many recordings, run together.

Each recording's alignment is a generator that yields a `Search` whenever it needs one, and is sent
what was `Found`. So its logic reads in order, while threads or a GPU get whole batches.
"""

import functools
from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from segscore.decoding.viterbi import Task, Viterbi, ViterbiBatch
from segscore.kernels.semi_markov import Path

Outcome = TypeVar("Outcome")


class Search(NamedTuple):
    task: Task
    beam: float


class Found(NamedTuple):
    path: Path
    gains: np.ndarray  # of each arc, over the filler


Searching = Generator[Search, Found | None, Outcome]


def run_together(viterbi: Viterbi, jobs: Sequence[Searching[Outcome]]) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    answers: dict[int, Found | None] = dict.fromkeys(range(len(jobs)))
    read = functools.partial(_read, viterbi)
    while answers:
        asked: dict[float, dict[int, Task]] = defaultdict(dict)
        for number, answer in answers.items():
            try:
                task, beam = jobs[number].send(answer)
                asked[beam][number] = task
            except StopIteration as stop:
                outcomes[number] = stop.value
        answers = {}
        for beam, tasks in asked.items():
            answers.update(zip(tasks, viterbi.run([*tasks.values()], beam, read), strict=True))
    return [outcomes[number] for number in range(len(jobs))]


def _read(viterbi: Viterbi, search: ViterbiBatch) -> list[Found | None]:
    rows = zip(search.traced(), search.tasks, strict=True)
    return [traced and Found(*viterbi.read(traced, task.graph)) for traced, task in rows]
