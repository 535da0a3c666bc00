"""The searches of many recordings, run together.

Each recording's alignment is a generator that yields a `Search` whenever it needs one, and is sent
what was `Found`. So its logic reads in order, while threads or a GPU get whole batches.
"""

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
            answers.update(zip(tasks, viterbi.run([*tasks.values()], beam, _read), strict=True))
    return [outcomes[number] for number in range(len(jobs))]


def _read(search: ViterbiBatch) -> list[Found | None]:
    paths = search.paths()
    return [
        None if path is None or gains is None else Found(path, gains)
        for path, gains in zip(paths, search.gains(paths), strict=True)
    ]
