"""Features and graphs to searches: the one place where scoring meets the search."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from segscore.graphs.labels import UnitGraph
from segscore.kernels.compiling import kernel
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.numba_on_demand import Decodable
from segscore.kernels.semi_markov import (
    Graph,
    Lattice,
    Mentions,
    Path,
    ScoreSource,
    SearchBatch,
    Steps,
    Trellis,
    path_of,
)
from segscore.kernels.semi_markov.workspace import Plan, chunk_frames
from segscore.kernels.simd import round_up
from segscore.models.acoustic import AcousticModel
from segscore.models.context import FILLER, FIRST_UNIT, SILENCE
from segscore.settings.search import Scoring

Result = TypeVar("Result")
_HANDFUL = 24 * 2**20
_WIDEST_BEAM = 600
# An n-gram search finds nothing if its audio stops within a word, and no word's end is in the beam.
# A little more beam usually cures that, where twice as much takes over ten times as long.
_FIRST_WIDENING = 1.25
# Units. With fewer, most are live most of the time; under an n-gram model more are.
_LEAST_ON_DEMAND = 500
_LEAST_ON_DEMAND_FOR_NGRAMS = 1000
_MOST_EXACT_STATES = 200_000  # a larger graph is never searched without a beam unless asked


class Task(NamedTuple):
    frames: Tensor  # [T, F] on the device
    graph: UnitGraph
    pause_costs: np.ndarray | None = (
        None  # [T] what silence costs at each frame, in an exact search
    )


class Traced(NamedTuple):
    """A best path, as it leaves the device."""

    steps: Steps
    filler: np.ndarray | None  # [T] its score of each frame


class Viterbi:
    """One model's units, ready to be scored and searched on one machine.

    With a `stride`, that many frames are averaged into one. Results still count single frames.
    `max_active` caps the live states of a frame; 0 does not.
    """

    def __init__(
        self,
        model: AcousticModel,
        machine: Machine,
        scoring: Scoring | None = None,
        adapted: bool = False,
        stride: int = 1,
        max_active: int = 0,
    ) -> None:
        scoring = scoring or Scoring()
        self.machine = machine = machine.for_search
        self.stride, self.max_active = stride, max_active
        with machine.exact():
            weight = scoring.duration_weight
            self.scorer, self.durations = model.make_scorer(machine, weight, adapted, stride)
            many = len(self.durations) >= _LEAST_ON_DEMAND and scoring.criterion == "likelihood"
            self.on_demand = getattr(self.scorer, "on_demand", None) if many else None
        self.traits = model.traits
        self.log_priors = None
        if scoring.criterion == "posterior":
            counts = model.count_units() + 1
            shares = counts / counts.sum()
            shares[FILLER] = 1e-30  # it stands for the others, so it is no rival of theirs
            self.log_priors = machine.upload(np.log(shares).astype(np.float32))
            self._points = self._compute_point_scales()

    def compute_joint(self, scores: Tensor) -> Tensor:
        """log p(X, d, s) [..., D, U] from the scores of every unit."""
        assert self.log_priors is not None
        if self._points is None:
            return scores + self.log_priors
        scales, durations = self._points
        return (scores - durations) * scales + (durations + self.log_priors)

    def _compute_point_scales(self) -> tuple[Tensor, Tensor] | None:
        """What undoes c = d/Q [D, 1], and the scores of durations [D, U], which it must spare.

        Resampled units are compared on Q points whatever the length, as in the trajectory paper.
        With c, a long segment is all but certain of some unit, and so costs a path nothing.
        """
        if not self.traits.resampled_points:
            return None
        frames = self.stride * np.arange(1, self.durations.shape[1] + 1, dtype=np.float32)
        scales = self.traits.resampled_points / frames[:, None]
        durations = np.nan_to_num(self.durations.T, neginf=0)
        return self.machine.upload(scales), self.machine.upload(np.ascontiguousarray(durations))

    def run(
        self,
        tasks: Sequence[Task],
        beam: float,
        read: Callable[["ViterbiBatch"], Sequence[Result | None]],
        widened: float = 1,
        margin: float | None = None,
    ) -> list[Result | None]:
        """What `read` makes of each task's search. Where it gives None, a wider beam is tried.

        `margin` is that of the lattices that `read` will ask for first, which saves a GPU a search.
        """
        cap = round(widened * self.max_active)

        def work(batch: list[Task], memory: float) -> list[Result | None]:
            return list(read(ViterbiBatch(self, batch, beam, cap, memory, margin)))

        sizes = self._estimate_bytes(tasks, beam, cap, margin)
        # Tasks with their own graphs would each be scored for the units of all.
        handful = _HANDFUL * all(task.graph is tasks[0].graph for task in tasks)
        singly = self.machine.backend == "numba"
        results = self.machine.in_batches(work, tasks, sizes, singly, handful)
        again = [
            i for i, found in enumerate(results) if found is None and may_widen(beam, tasks[i])
        ]
        if again:
            factor = _FIRST_WIDENING if widened == 1 and tasks[0].graph.graph.composition else 2
            wider = factor * beam if beam < _WIDEST_BEAM else math.inf
            retried = self.run([tasks[i] for i in again], wider, read, factor**2 * widened, margin)
            for i, found in zip(again, retried, strict=True):
                results[i] = found
        return results

    def path(self, steps: Steps, graph: UnitGraph) -> Path:
        """In the model's own units and frames."""
        path, stride = path_of(graph.graph, steps), self.stride
        return path._replace(starts=stride * path.starts, durations=stride * path.durations)

    def read(self, traced: Traced, graph: UnitGraph) -> tuple[Path, np.ndarray]:
        """The path, and how much better than the filler each of its arcs fits its frames."""
        path = self.path(traced.steps, graph)
        if traced.filler is None:
            return path, path.scores
        return path, _compute_gains(*path[1:], traced.filler, self.durations, self.stride)

    def paths(self, tasks: Sequence[Task], beam: float) -> list[Path | None]:
        return self.run(tasks, beam, ViterbiBatch.paths)

    def make_search_batch(
        self,
        graphs: Sequence[Graph],
        lengths: np.ndarray,
        beam: float,
        max_active: int,
        margin: float | None,
    ) -> SearchBatch:
        search = SearchBatch(
            graphs, lengths, self.durations.shape[1], False, beam, 1, margin=margin
        )
        if beam < math.inf:
            search = dataclasses.replace(search, max_active=max_active)
        if beam < math.inf and graphs[0].composition:
            search = dataclasses.replace(
                search, entry_beam=beam, state_beam=self.traits.state_beam * beam
            )
        return search

    def _estimate_bytes(
        self, tasks: Sequence[Task], beam: float, max_active: int, margin: float | None
    ) -> list[float]:
        """Each task's bytes. A batch's scores have a column for each unit that any graph uses."""
        units, longest = self.durations.shape
        if self.machine.backend != "triton" or not tasks:
            row = 4 * units * round_up(longest)
            return [
                2 * len(t.frames) * (row + 8 * t.graph.graph.states) / self.stride for t in tasks
            ]
        lengths = np.array([len(task.frames) for task in tasks]) // self.stride
        plan = Plan(
            self.make_search_batch(
                [t.graph.graph for t in tasks], lengths, beam, max_active, margin
            )
        )
        held = np.minimum(lengths, chunk_frames(longest, units, self.scorer.granule) + longest)
        return (plan.bytes(lengths) + 2 * 4 * units * longest * held).tolist()


class _Scores:
    """The segment scores of one batch, as the search asks for them."""

    def __init__(self, viterbi: Viterbi, frames: Tensor, lengths: np.ndarray) -> None:
        self._viterbi, self._frames, self._lengths = viterbi, frames, lengths
        self.units = np.arange(FIRST_UNIT)  # the columns of `rows`
        self.beam = math.inf  # a segment that is this far below the filler is ruled out
        self.pause_costs: np.ndarray | None = None  # [B, T + D + 1] summed from the first frame
        self._filler: dict[int, Tensor] = {}

    def rows(self, start: int, stop: int) -> Tensor:
        scores = self._score(start, stop)
        if (sums := self.pause_costs) is not None:
            starts = np.arange(start, start + scores.shape[1])[:, None]
            costs = sums[:, starts + np.arange(1, scores.shape[2] + 1)] - sums[:, starts]
            scores[..., SILENCE] -= self._viterbi.machine.upload(costs.astype(np.float32))
        return scores

    def _score(self, start: int, stop: int) -> Tensor:
        scorer, priors = self._viterbi.scorer, self._viterbi.log_priors
        if priors is None:
            scores = scorer(self._frames, self._lengths, start, stop, self.units, borrow=True)
            if start not in self._filler:  # a search for other lattices may have fewer frames
                self._filler[start] = scores[:, :, 0, FILLER].clone()
            if self.beam < math.inf:
                scores.masked_fill_(scores < scores[..., FILLER, None] - self.beam, -math.inf)
            return scores
        joint = self._viterbi.compute_joint(
            scorer(self._frames, self._lengths, start, stop, borrow=True)
        )
        evidence = joint.logsumexp(3, keepdim=True).nan_to_num(neginf=0)
        return joint[..., self._viterbi.machine.upload(self.units)] - evidence

    def on_demand(self, start: int, stop: int, item: int) -> Decodable:
        assert self._viterbi.on_demand
        frames = self._frames[item, start : self._lengths[item]].numpy()
        return self._viterbi.on_demand(frames, stop - start)

    def filler(self) -> np.ndarray:
        """[B, T]: the filler's score of each frame."""
        if not self._filler:
            count, step = max(int(self._lengths.max()), 1), 8 * self._viterbi.scorer.granule
            for start in range(0, count, step):
                self.rows(start, min(start + step, count))
        return torch.cat(list(self._filler.values()), 1).cpu().numpy()


class ViterbiBatch:
    """The search of one batch, read in the model's own units and frames."""

    def __init__(
        self,
        viterbi: Viterbi,
        tasks: list[Task],
        beam: float,
        max_active: int,
        memory: float,
        margin: float | None = None,
    ) -> None:
        self.tasks, self.beam, self._viterbi = tasks, beam, viterbi
        each, graphs = [task.frames for task in tasks], [task.graph.graph for task in tasks]
        frames = each[0][None] if len(each) == 1 else pad_sequence(each, batch_first=True)
        frames = viterbi.machine.upload(frames)
        lengths = np.array([len(one) // viterbi.stride for one in each])
        self._scores = scores = _Scores(viterbi, _pool_frames(frames, viterbi.stride), lengths)
        if any(task.pause_costs is not None for task in tasks):
            scores.pause_costs = _sum_pause_costs(
                tasks, frames.shape[1] + viterbi.durations.shape[1]
            )
        source = ScoreSource(scores.rows, 0, frames.device, granule=viterbi.scorer.granule)
        few = graphs[0].composition and len(viterbi.durations) < _LEAST_ON_DEMAND_FOR_NGRAMS
        if viterbi.on_demand and beam < math.inf and not few:
            source = dataclasses.replace(source, on_demand=scores.on_demand)
        else:
            scores.units, graphs = _compact_units(graphs)
            columns = (
                len(scores.units) if viterbi.log_priors is None else 3 * len(viterbi.durations)
            )
            source = dataclasses.replace(source, units=columns)
        search = viterbi.make_search_batch(graphs, lengths, beam, max_active, margin)
        if graphs[0].composition:
            scores.beam = viterbi.traits.unit_beam * beam
        self._search = Trellis(source, search, viterbi.machine.backend, memory / 2**20)
        self.scores, self.ends = self._search.totals, self._search.ends

    def paths(self) -> list[Path | None]:
        rows = zip(self._search.steps(), self.tasks, strict=True)
        return [steps and self._viterbi.path(steps, task.graph) for steps, task in rows]

    def trace_back(self) -> list[Traced | None]:
        """What `Viterbi.read` takes, so that another process can do that work."""
        found = self._search.steps()
        if self._viterbi.log_priors is not None:  # a posterior is relative already
            return [steps and Traced(steps, None) for steps in found]
        rows = zip(found, self._scores.filler(), strict=True)
        return [steps and Traced(steps, filler) for steps, filler in rows]

    def lattices(self, margin: float, items: Sequence[int]) -> list[Lattice | None]:
        found, stride = self._search.lattices(margin, items), self._viterbi.stride
        return [each and each._replace(frames=stride * each.frames) for each in found]

    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]:
        found, stride = self._search.mentions(margin, scale, words), self._viterbi.stride
        return [each and each._replace(frames=stride * each.frames) for each in found]


def first_stride(model: AcousticModel) -> int:
    """The frames that a first pass over sentences takes together."""
    paired = model.traits.pools_frames and model.front_end.frame_shift < 0.0125
    return model.decoding.stride or (2 if paired else 1)


def may_widen(beam: float, task: Task) -> bool:
    """Whether `Viterbi.run` would try again, if this search came to nothing."""
    small = task.graph.graph.states <= _MOST_EXACT_STATES and not task.graph.graph.composition
    return beam < _WIDEST_BEAM or (small and beam < math.inf)


def _sum_pause_costs(tasks: Sequence[Task], frames: int) -> np.ndarray:
    """Return [B, frames + 1]: each task's costs of silence, summed up to each frame."""
    costs = np.zeros((len(tasks), frames + 1))
    for row, task in zip(costs, tasks, strict=True):
        if task.pause_costs is not None:
            row[1 : 1 + len(task.pause_costs)] = task.pause_costs
    return costs.cumsum(1)


def _pool_frames(frames: Tensor, stride: int) -> Tensor:
    """The mean of each whole group of `stride` frames."""
    end = frames.shape[1] // stride * stride
    if stride == 1 or not end:
        return frames
    return functools.reduce(torch.add, (frames[:, i:end:stride] for i in range(stride))).div_(
        stride
    )


def _compact_units(graphs: list[Graph]) -> tuple[np.ndarray, list[Graph]]:
    """Silence, the filler and the units that these graphs use; the graphs for scores of those."""
    if all(graph is graphs[0] for graph in graphs):
        units, graph = graphs[0].compact(FIRST_UNIT)
        return units, [graph] * len(graphs)
    units = functools.reduce(np.union1d, (g.used_units for g in graphs), np.arange(FIRST_UNIT))
    return units, [graph.over(units) for graph in graphs]


@kernel
def _compute_gains(
    units: np.ndarray,  # [n] int64, of each arc of a path
    starts: np.ndarray,  # [n] int64
    lengths: np.ndarray,  # [n] int64
    scores: np.ndarray,  # [n] float
    filler: np.ndarray,  # [T] float32
    durations: np.ndarray,  # [U, D] float32
    stride: int,
) -> np.ndarray:
    """Return each arc's score, less those of its duration and of the filler over its frames."""
    gains = scores.copy()
    for i in range(len(gains)):
        if lengths[i]:
            gains[i] -= durations[units[i], lengths[i] // stride - 1]
        for t in range(starts[i] // stride, (starts[i] + lengths[i]) // stride):
            gains[i] -= filler[t]
    return gains
