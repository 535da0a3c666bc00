"""The CPU kernels on one core, beside bounds from this machine's product rate and bandwidth.

    scripts/benchmark bounds [model=FOLDER]

A bound is the larger of two times: the kernel's operations at the rate of a large matrix product,
and its bytes at the rate of a large copy. A product fuses a multiplication with each addition, so a
lone addition or comparison counts as two operations.
"""

import numpy as np
import torch
from harness import medians, options, table

import segscore
from segscore.kernels.segment_scores import make_scorer

FRAMES = 288


def machine() -> tuple[float, float]:
    """Operations and bytes a second."""
    square, source, target = torch.randn(1024, 1024), torch.ones(2**26), torch.ones(2**26)
    product, copy = medians(lambda: square @ square, lambda: target.copy_(source), repeats=9)
    return 2 * 1024**3 / product, 8 * 2**26 / copy


def scoring(model: str) -> tuple[str, float, float, float]:
    """What, then seconds, operations and bytes for each frame."""
    bank = segscore.load_model(model).trajectories()
    size, scorer = bank.emissions.shape[2], make_scorer(bank, "numba")
    frames, lengths = torch.randn(1, FRAMES, size), np.array([FRAMES])
    (seconds,) = medians(lambda: scorer(frames, lengths, 0, FRAMES, borrow=True), repeats=50)
    states, durations = bank.state_counts, bank.durations.isfinite().sum(1)
    products = 2 * 2 * size * (bank.counts * states).sum()
    sums = 2 * (bank.counts * (2 * (states + 1) + durations * (states + 2))).sum()
    what = f"segment scores: {bank.units} units, {len(bank.log_weights)} trajectories"
    return what, seconds / FRAMES, float(products + sums), 4 * bank.units * bank.longest


def search(batch: int = 16, units: int = 50, longest: int = 30) -> tuple[str, float, float, float]:
    scores = torch.randn(batch, FRAMES, longest, units)
    graph = segscore.Graph.fully_connected(torch.randn(units, units))
    (seconds,) = medians(lambda: segscore.semi_markov_search(scores, graph, threads=1), repeats=9)
    offers = units * longest + units**2  # each is an addition, a comparison and two selections
    what = f"exact search: {units} fully connected units, durations to {longest}"
    return what, seconds / FRAMES / batch, 2 * 4 * offers, 4 * units * longest


def main() -> None:
    given = options(__doc__, model="english")
    torch.set_num_threads(1)
    rate, bandwidth = machine()
    rows = []
    for what, seconds, operations, moved in (scoring(given["model"]), search()):
        bound = max(operations / rate, moved / bandwidth)
        rows.append(
            [what, f"{1e6 * seconds:.2f} µs", f"{1e6 * bound:.2f} µs", f"{seconds / bound:.1f}"]
        )
    print(f"One core: {rate / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s\n")
    table(["kernel", "for each frame", "bound", "ratio"], rows)


if __name__ == "__main__":
    main()
