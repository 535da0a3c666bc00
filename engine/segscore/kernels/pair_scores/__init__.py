"""Pair scores: a weighted edit recursion between every query and every target string."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch

from segscore.errors import InputError
from segscore.kernels.backends import pick_device
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.settings.runtime import Runtime

__all__ = ["EditWeights", "pair_scores"]


def pair_scores(
    queries: Sequence[Sequence[str]],
    targets: Sequence[Sequence[str]],
    symbols: Sequence[str],
    weights: EditWeights | None = None,
    *,
    reduce: Literal["sum", "best"] = "sum",
    device: str | torch.device = "auto",
    backend: str = "auto",
    threads: int = 0,
) -> torch.Tensor:
    """Z[Q, T] float32: the log weight of turning each query into each target (D'Orta, equation 10).

    For a query a₁…aₙ and a target b₁…bₘ, Z = F[n, m], where F[0, 0] = 0 and

        F[i, j] = reduce(F[i-1, j-1] + substitution[aᵢ, bⱼ],
                         F[i-1, j]   + deletion[aᵢ],
                         F[i,   j-1] + insertion[bⱼ]).

    `sum` is log-sum-exp, over all alignments, and `best` is max. Strings may be empty or of any
    length; a `str` is a string of characters. Z is -inf if every alignment is forbidden. `symbols`
    names the rows and columns of `weights`, which by default are -1 for every edit but a match.
    The result is on `device`.
    """
    if reduce not in ("sum", "best"):
        raise InputError(f"reduce={reduce} is not one of sum, best")
    if not symbols or len(set(symbols)) < len(symbols):
        raise InputError("symbols must name at least one symbol, and each only once")
    weights = weights or EditWeights.unit(len(symbols))
    if weights.substitution.shape != (len(symbols),) * 2:
        shape = list(weights.substitution.shape)
        raise InputError(f"there are {len(symbols)} symbols, but substitution weights are {shape}")
    rows, columns = (Words.pack(zip(strings), symbols, {}) for strings in (queries, targets))
    device = pick_device(str(device))
    runtime = Runtime(device=str(device), backend=backend, threads=threads)
    table = PairTable(rows, columns, weights, summed=reduce == "sum", form="score", runtime=runtime)
    return table.rows(np.arange(len(rows))).to(device)
