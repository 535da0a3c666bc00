"""Features and graphs to searches: the one place where scoring meets the search."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from segscore.graphs.compiler import UnitGraph
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import make_scorer
from segscore.kernels.semi_markov import Graph, Path, Problem, ScoreSource, Search
from segscore.kernels.simd import padded
from segscore.models.model import Model
from segscore.models.spelling import FILLER
from segscore.settings.search import Scoring

Result = TypeVar("Result")
_WIDEST_BEAM = 600
_MOST_EXACT_STATES = 200_000  # a larger graph is never searched without a beam unless asked


class Task(NamedTuple):
    frames: Tensor  # [T, F] on the device
    graph: UnitGraph


class Searcher:
    """One model's units, ready to be scored and searched on one machine."""

    def __init__(
        self, model: Model, machine: Machine, scoring: Scoring | None = None, adapted: bool = False
    ) -> None:
        scoring = scoring or Scoring()
        self.model, self.machine, self.adapted = model, machine, adapted
        bank = model.trajectories(adapted, scoring.duration_weight)
        self.durations = bank.durations.numpy()
        with machine.exact():
            self.scorer = make_scorer(bank.to(machine.device), machine.backend)
        self._log_priors = None
        if scoring.criterion == "posterior":
            shares = (model.unit_counts + 1) / (model.unit_counts + 1).sum()
            shares[FILLER] = 1e-30  # it stands for the others, so it is no rival of theirs
            self._log_priors = machine.upload(np.log(shares).astype(np.float32))
        self._shared: tuple[Graph, np.ndarray, Graph] | None = None

    def run(
        self,
        tasks: Sequence[Task],
        beam: float,
        read: Callable[[Search, list[Task]], Sequence[Result | None]],
    ) -> list[Result | None]:
        """What `read` makes of each task's search. Where it gives None, a wider beam is tried."""

        def work(batch: list[Task], memory: float) -> list[Result | None]:
            return list(read(self._search(batch, beam, memory), batch))

        lanes = padded(self.scorer.trajectories.longest)
        # On a GPU, a batch's scores have a column for each unit that any of its graphs uses.
        sizes = [
            2 * len(frames) * (4 * lanes * self.model.acoustics.units + 8 * graph.graph.states)
            for frames, graph in tasks
        ]
        results = self.machine.in_batches(work, tasks, sizes, self.machine.backend == "numba")
        again = [i for i, result in enumerate(results) if result is None]
        if again := [i for i in again if may_widen(beam, tasks[i])]:
            wider = 2 * beam if beam < _WIDEST_BEAM else math.inf
            for i, result in zip(
                again, self.run([tasks[i] for i in again], wider, read), strict=True
            ):
                results[i] = result
        return results

    def paths(self, tasks: Sequence[Task], beam: float) -> list[Path | None]:
        return self.run(tasks, beam, best_paths)

    def gains(self, tasks: Sequence[Task], paths: Sequence[Path | None]) -> list[np.ndarray]:
        """How much better than the filler each arc of each path fits its frames."""
        if self._log_priors is not None:  # a posterior is relative already
            return [np.zeros(0) if path is None else path.scores for path in paths]
        frames, lengths = _padded(tasks)
        filler = self._background(frames, lengths, 0, frames.shape[1])[:, :, 0, 0].cpu().numpy()
        gains = []
        for path, scores, length in zip(paths, filler, lengths, strict=True):
            if path is None:
                gains.append(np.zeros(0))
                continue
            sums = np.concatenate([[0], scores[:length].cumsum(dtype=np.float64)])
            lasting = np.where(path.durations, self.durations[path.units, path.durations - 1], 0)
            gains.append(
                path.scores - lasting - sums[path.starts + path.durations] + sums[path.starts]
            )
        return gains

    @functools.cached_property
    def _background(self) -> Callable[..., Tensor]:
        bank = self.model.background(self.adapted).to(self.machine.device)
        return make_scorer(bank, self.machine.backend)

    def _search(self, tasks: list[Task], beam: float, memory: float) -> Search:
        frames, lengths = _padded(tasks)
        units, graphs = self._compacted([task.graph.graph for task in tasks])

        def rows(start: int, stop: int) -> Tensor:
            if self._log_priors is None:
                return self.scorer(frames, lengths, start, stop, units, borrow=True)
            joint = self.scorer(frames, lengths, start, stop, borrow=True) + self._log_priors
            evidence = joint.logsumexp(3, keepdim=True).nan_to_num(neginf=0)
            return joint[..., self.machine.upload(units)] - evidence

        columns = len(units) if self._log_priors is None else 3 * len(self._log_priors)
        source = ScoreSource(rows, columns, frames.device, granule=self.scorer.granule)
        problem = Problem(graphs, lengths, self.scorer.trajectories.longest, False, beam, 1)
        return Search(source, problem, self.machine.backend, memory / 2**20)

    def _compacted(self, graphs: list[Graph]) -> tuple[np.ndarray, list[Graph]]:
        """The units that these graphs use, and the graphs for scores of those alone."""
        first = graphs[0]
        if any(graph is not first for graph in graphs):
            units = np.unique(np.concatenate([graph.used_units for graph in graphs]))
            return units, [graph.over(units) for graph in graphs]
        shared = self._shared
        if shared is None or shared[0] is not first:
            shared = self._shared = first, first.used_units, first.over(first.used_units)
        return shared[1], [shared[2]] * len(graphs)


def may_widen(beam: float, task: Task) -> bool:
    """Whether `Searcher.run` would try again, if this search came to nothing."""
    small = task.graph.graph.states <= _MOST_EXACT_STATES
    return beam < _WIDEST_BEAM or (small and beam < math.inf)


def best_paths(search: Search, tasks: Sequence[Task]) -> list[Path | None]:
    """Each task's best path, with the model's own unit numbers."""
    return [
        None if path is None else path._replace(units=task.graph.graph.units[path.arcs])
        for path, task in zip(search.paths(), tasks, strict=True)
    ]


def _padded(tasks: Sequence[Task]) -> tuple[Tensor, np.ndarray]:
    frames = [task.frames for task in tasks]
    batch = frames[0][None] if len(frames) == 1 else pad_sequence(frames, batch_first=True)
    return batch, np.array([len(each) for each in frames])
