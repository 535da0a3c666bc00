"""What the page of a sweep shows: its ranking, and the metric against each swept key."""

import math
from typing import Any, NamedTuple

from segscore.errors import InputError
from segscore.formats.tables import table_rows
from segscore.report.paths import shorten_paths
from segscore.report.run_files import RunFolder
from segscore.runtime.claims import METRICS

SHOWN_POINTS = 100
DRAWN_POINTS = 1000
SHOWN_VALUES = 12
_MARGIN = 0.07  # of an axis, at each end

Row = dict[str, str]


class Axis(NamedTuple):
    """Places run from 0 to 1."""

    places: dict[str, float]  # of each cell
    ticks: list[tuple[float, str]]
    ordered: bool


class Chart(NamedTuple):
    key: str
    axis: Axis
    dots: list[tuple[float, float, Row]]  # best first
    frontier: list[tuple[float, float]]  # the best point at each value, left to right


def make_sweep_view(run: RunFolder) -> dict[str, Any]:
    metric = run.metrics.get("metric")
    keys = run.metrics.get("keys")
    if not isinstance(metric, str) or not isinstance(keys, list):
        raise InputError("a sweep's metrics name its metric and keys", run.path / METRICS)
    columns = ["rank", "point", "error", metric, *keys]
    rows = [row for _, row in table_rows(run.path / "summary.csv", columns)]
    for key in keys:
        for row, cell in zip(rows, shorten_paths([row[key] for row in rows]), strict=True):
            row[key] = cell
    ranked = [row for row in rows if not row["error"]]
    measured = [row for row in ranked if _parse_number(row[metric]) is not None]
    drawn = measured[:: math.ceil(len(measured) / DRAWN_POINTS) or 1]
    heights = _make_number_axis([row[metric] for row in drawn], at_values=False) if drawn else None
    return {
        "metric": metric,
        "keys": keys,
        "points": len(rows),
        "best": measured[0] if measured else None,
        "ranked": ranked[:SHOWN_POINTS],
        "ranked_count": len(ranked),
        "broken": [row for row in rows if row["error"]][:SHOWN_POINTS],
        "heights": heights,
        "charts": [_make_chart(key, drawn, metric, heights) for key in keys] if heights else [],
    }


def _make_chart(key: str, rows: list[Row], metric: str, heights: Axis) -> Chart:
    cells = list(dict.fromkeys(row[key] for row in rows))
    if all(_parse_number(cell) is not None for cell in cells):
        axis = _make_number_axis(cells, at_values=len(cells) <= 6)
    else:
        axis = _make_name_axis(cells)
    dots = [
        (axis.places[row[key]], heights.places[row[metric]], row)
        for row in rows
        if row[key] in axis.places
    ]
    return Chart(key, axis, dots, sorted({x: y for x, y, _ in reversed(dots)}.items()))


def _make_name_axis(cells: list[str]) -> Axis:
    """Space the best few values evenly. They are names, or numbers with an infinity or a blank."""
    cells = sorted(
        cells[:SHOWN_VALUES], key=lambda c: (_parse_number(c) is None, _parse_number(c) or 0, c)
    )
    places = {cell: (index + 0.5) / len(cells) for index, cell in enumerate(cells)}
    room = 54 // len(cells)  # paths differ at their ends
    labels = [cell if len(cell) <= room else "…" + cell[1 - room :] for cell in cells]
    ticks = [(places[cell], label or "none") for cell, label in zip(cells, labels, strict=True)]
    return Axis(places, ticks, ordered=False)


def _make_number_axis(cells: list[str], at_values: bool) -> Axis:
    """Put ticks at the values, or at round numbers. Over two decades, the axis is logarithmic."""
    values = {cell: float(cell) for cell in cells}
    low = min(values.values())
    high = max(values.values())
    logarithmic = low > 0 and high >= 100 * low
    scale = math.log10 if logarithmic else float
    span = scale(high) - scale(low)

    def place(value: float) -> float:
        return _MARGIN + (1 - 2 * _MARGIN) * (scale(value) - scale(low)) / span if span else 0.5

    marks = sorted(set(values.values()))
    if logarithmic and not at_values:
        marks = [10.0**power for power in range(math.ceil(scale(low)), math.floor(scale(high)) + 1)]
    elif span and not at_values:
        unit = 10.0 ** math.floor(math.log10(span / 5))
        step = next(unit * factor for factor in (1, 2, 5, 10) if span / (unit * factor) <= 6)
        marks = [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    ticks: list[tuple[float, str]] = []
    for mark in marks:
        if not ticks or place(mark) - ticks[-1][0] > 0.08:
            ticks.append((place(mark), f"{mark:g}"))
    return Axis({cell: place(value) for cell, value in values.items()}, ticks, ordered=True)


def _parse_number(cell: str) -> float | None:
    try:
        return float(cell) if abs(float(cell)) < 1e300 else None
    except ValueError:
        return None
