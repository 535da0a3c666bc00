"""Word error rate against speed, at several beams of several systems."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class Point:
    """The runs of one system at one beam. Speeds are in times real time."""

    wer: float = 0.0
    peak_mb: float = 0.0
    speeds: list[float] = field(default_factory=list)

    def add(self, wer: float, speed: float, peak_mb: float = 0.0) -> None:
        self.wer, self.peak_mb = wer, max(self.peak_mb, peak_mb)
        self.speeds.append(speed)

    @property
    def speed(self) -> float:
        return statistics.median(self.speeds)

    def __str__(self) -> str:
        spread = f"{min(self.speeds):.1f} to {max(self.speeds):.1f}"
        return f"{self.wer:.2%} at {self.speed:.1f}× real time ({spread})"


def plot(systems: Mapping[str, Mapping[Any, Point]], path: Path) -> None:
    """A line for each system, through its beams. The bars span the runs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="times real time, one core", ylabel="WER, %")
    for name, beams in systems.items():
        points = list(beams.values())
        bars = [
            [p.speed - min(p.speeds) for p in points],
            [max(p.speeds) - p.speed for p in points],
        ]
        x, y = [p.speed for p in points], [100 * p.wer for p in points]
        axes.errorbar(x, y, xerr=bars, marker="o", capsize=3, label=name)
        for beam, *place in zip(beams, x, y, strict=True):
            axes.annotate(str(beam), place, (-5, 6), textcoords="offset points", ha="right")
    axes.set_xticks(ticks := [3, 5, 10, 20, 50, 100, 200], map(str, ticks))
    axes.minorticks_off()
    axes.margins(y=0.12)
    axes.grid(alpha=0.25)
    axes.legend(title="labelled by beam", loc="upper left", frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
