"""Small cases that any back end on any device must compute as `torch` does on the CPU.

Between them they take every branch that a Triton kernel is compiled for. They leave the caller's
random number generators alone.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import is_out_of_memory, upload
from segscore.kernels.pair_scores.operands import EditWeights, Words, split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories, segment_scores
from segscore.kernels.semi_markov import NO_UNIT, Graph, semi_markov_search
from segscore.settings.runtime import Runtime

_HOST = torch.device("cpu")
# Ten times float32's rounding in these cases, and well below what TF32 would cost.
_TOLERANCE = 1e-3


def _floats(values: np.ndarray, device: torch.device = _HOST) -> Tensor:
    return upload(values.astype(np.float32), device)


def _segment_scores(backend: str, device: torch.device) -> list[Tensor]:
    rng = np.random.default_rng(0)

    def uniform(*shape: int) -> Tensor:
        return _floats(rng.uniform(0.5, 1.5, shape))

    counts, states = (upload(np.array(row), _HOST) for row in ([1, 3, 2], [3, 1, 2]))
    rest = counts, -uniform(6), -uniform(3, 4), uniform(3, 3), states
    banks = (
        Trajectories(Gaussians(uniform(6, 3, 9), uniform(6, 3, 9)), *rest),
        Trajectories(Tables(-uniform(6, 3, 5), uniform(5, 9)), *rest, "resample", "logsum"),
    )
    features = _floats(rng.normal(size=(2, 35, 9)), device)
    return [segment_scores(features, bank, [35, 6], backend=backend, threads=1) for bank in banks]


def _search(backend: str, device: torch.device) -> list[Tensor]:
    """A loop of words, wide enough for several programs. Whole numbers make most paths tie."""
    rng, words = np.random.default_rng(0), 130
    middles, zeros = 2 + np.arange(words), np.zeros(words)
    graph = Graph(
        np.concatenate([zeros, middles, [1]]),
        np.concatenate([middles, zeros + 1, [0]]),
        np.concatenate([rng.integers(3, size=2 * words), [NO_UNIT]]),
        rng.normal(size=2 * words + 1).round(),
        np.where(np.arange(words + 2) == 1, 0, -math.inf),
    )
    scores = _floats(rng.normal(size=(2, 5, 3, 3)).round(), device)
    search = functools.partial(
        semi_markov_search, scores, graph, [5, 2], backend=backend, threads=1
    )
    best = search(beam=6)
    steps = (np.stack([path.arcs, path.durations]) for path in best.paths or [] if path)
    return [best.scores, search(reduce="logsum").scores, *map(_floats, steps)]


def _pair_scores(backend: str, device: torch.device) -> list[Tensor]:
    rng, numbers = np.random.default_rng(0), np.arange(3)
    words = Words.pack(zip(["ab", "cabbacbca", "bca", "a", "ccab"]), "abc", {})
    weights = EditWeights(*(-rng.integers(1, 5, shape) for shape in ((3, 3), 3, 3)))
    runtime = Runtime(device=str(device), backend=backend, threads=1)
    summed, best = (
        PairTable(words, words, weights, summed=summed, form="distance", runtime=runtime)
        for summed in (True, False)
    )
    nearest = split_keys(best.nearest(numbers, 2, numbers, np.arange(len(words))))
    return [summed.rows(numbers), *map(_floats, nearest)]


TRIALS: dict[str, Callable[[str, torch.device], list[Tensor]]] = {
    "segment scores": _segment_scores,
    "search": _search,
    "pair scores": _pair_scores,
}


def fault(trial: str, backend: str, device: torch.device) -> str | None:
    """What is wrong with one kernel of this back end on this device, in a line; None if nothing."""
    expected = TRIALS[trial]("torch", _HOST)
    try:
        found = [values.cpu() for values in TRIALS[trial](backend, device)]
    except Exception as error:  # compilers and drivers raise all kinds
        if is_out_of_memory(error):
            raise MemoryError(f"{device} has no free memory") from None
        lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
        # Triton's compiler quotes the source first, and gives the cause last.
        return f"{type(error).__name__}: {lines[-1 if hasattr(error, 'src') else 0]}"
    if [values.shape for values in found] != [values.shape for values in expected]:
        return "results of the wrong shape"
    errors = [
        (a - b).masked_fill(a == b, 0).abs().max() for a, b in zip(found, expected, strict=True)
    ]
    worst = float(np.max([float(error) for error in errors]))  # NaN if any is
    return None if worst <= _TOLERANCE else f"results differ from torch's by {worst:.3g}"
