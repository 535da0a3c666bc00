"""Discovery on fsdd, and piecewise-linear segmentation against brute force and ruptures."""

import itertools
import json
import time
from collections import Counter

import numpy as np
import ruptures
import torch
from harness import DATA, options, scratch, table

import segscore

Row = tuple[str, str, str]  # what, result, target


class LineCost(ruptures.base.BaseCost):
    """The squared distance of a segment's frames from their least-squares line."""

    model, min_size = "line", 2

    def fit(self, signal: np.ndarray) -> "LineCost":
        self.signal = signal
        return self

    def error(self, start: int, end: int) -> float:
        design, frames = np.vander(np.arange(end - start), 2), self.signal[start:end]
        return float(np.square(frames - design @ np.linalg.lstsq(design, frames)[0]).sum())


def discovery_rows(device: str) -> list[Row]:
    with scratch() as out:
        test = {"test": DATA / "fsdd/test", "isolated": True}
        model = segscore.discover(DATA / "fsdd/train", out=out, device=device, **test)
        metrics = json.loads((out / "metrics.json").read_text("utf-8"))
    spelt = [own[0].phones for own in model.lexicon.entries.values()]
    users = Counter(phoneme for phonemes in spelt for phoneme in set(phonemes))
    return [
        ("`fsdd` test, `discover`: right", f"{metrics['top_1']:.1%}", "at least 97%"),
        ("`discover`: distinct transcriptions", str(len(set(spelt))), "10"),
        ("`discover`: phonemes", str(len(users)), "at most 30"),
        ("`discover`: phonemes in several words", str(sum(n > 1 for n in users.values())), "some"),
    ]


def brute_force_row(device: str) -> Row:
    signals = np.random.default_rng(0).normal(size=(20, 12, 3)).cumsum(1)
    found, same = segscore.linear_segmentation(torch.tensor(signals, device=device)), []
    for signal, divisions in zip(signals, found.edges.tolist(), strict=True):
        cost = LineCost().fit(signal)
        for n, edges in enumerate(divisions, 1):
            every = ([0, *cuts, 12] for cuts in itertools.combinations(range(2, 11), n - 1))
            allowed = (each for each in every if np.diff(each).min() >= 2)
            same.append(edges[: n + 1] == min(allowed, key=lambda e: cost.sum_of_costs(e[1:])))
    return "segmentation: equal to brute force", f"{sum(same)} of {len(same)} divisions", "all"


def ruptures_row(device: str) -> Row:
    signals, most = np.random.default_rng(1).normal(size=(16, 80, 13)).cumsum(1), 20
    batch = torch.tensor(signals, device=device)
    segscore.linear_segmentation(batch[:1], segments=1)  # starts the device
    start = time.perf_counter()
    found = segscore.linear_segmentation(batch, segments=most, shortest=3).edges.tolist()
    middle, same = time.perf_counter(), []
    for signal, divisions in zip(signals, found, strict=True):
        peer = ruptures.Dynp(custom_cost=LineCost(), min_size=3, jump=1).fit(signal)
        same += [edges[1 : n + 2] == peer.predict(n) for n, edges in enumerate(divisions)]
    times = f"{middle - start:.3f} s against {time.perf_counter() - middle:.1f} s"
    return "segmentation: equal to ruptures", f"{sum(same)} of {len(same)}, in {times}", "all"


def rows(device: str) -> list[Row]:
    return [*discovery_rows(device), brute_force_row(device), ruptures_row(device)]


if __name__ == "__main__":
    table(("what", "result", "target"), rows(options(__doc__)["device"]))
