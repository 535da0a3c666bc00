"""What the page of a distance or classes run shows: heat maps, close pairs and classes."""

import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from segscore.distance.storage import MATRIX, NEIGHBOURS, read_axes
from segscore.formats.tables import table_rows
from segscore.report.neighbourhoods import ClassTree, Matrix, Near, Neighbourhoods, Neighbours
from segscore.report.pictures import DISTANCE, colour_values, embed_image
from segscore.report.ranking import Top
from segscore.report.run_files import RunFolder

NAMED_WORDS = 40  # along a side of the labelled heat map
MAPPED_WORDS = 300  # along a side of the overview
SHOWN_PAIRS = 30
SHOWN_CLASSES = 40
SHOWN_MEMBERS = 30

Seeds = list[tuple[str, Near]]


class HeatMap(NamedTuple):
    rows: list[str]
    columns: list[str]
    cells: np.ndarray
    pixels: np.ndarray
    least: float
    most: float

    @property
    def image(self) -> Markup:
        return embed_image(self.pixels, "png")


def make_distance_view(run: RunFolder) -> dict[str, Any]:
    words, queries = read_axes(run.path)
    source: Neighbourhoods
    if (run.path / NEIGHBOURS).exists():
        source = Neighbours(run.path / NEIGHBOURS)
    else:
        source = Matrix(run.path / MATRIX, words if queries is None else queries, words)
    return {**_survey(source, words, queries), "classes": None}


def make_classes_view(run: RunFolder) -> dict[str, Any]:
    members: dict[str, list[str]] = defaultdict(list)
    for _, row in table_rows(run.path / "classes.tsv", ("word", "class")):
        members[row["class"]].append(row["word"])
    words = list(dict.fromkeys(itertools.chain(*members.values())))
    largest = sorted(members.items(), key=lambda item: -len(item[1]))[:SHOWN_CLASSES]
    return {
        **_survey(ClassTree(run.path / "tree.tsv"), words, None),
        "classes": [(name, len(inside), inside[:SHOWN_MEMBERS]) for name, inside in largest],
        "class_count": len(members),
        "singletons": sum(len(inside) == 1 for inside in members.values()),
    }


def _survey(source: Neighbourhoods, words: list[str], queries: list[str] | None) -> dict[str, Any]:
    # A pair may come once from each end, so twice as many are kept as are shown.
    closest = Top(2 * SHOWN_PAIRS)
    crowded = Top(MAPPED_WORDS)
    homophones: dict[frozenset[str], list[str]] = {}
    with_homophones = 0
    for word, near in source.find_nearest():
        # Homophones are listed apart: in a real dictionary they would fill every table.
        if same := [other for gap, other in near if gap == 0]:
            with_homophones += 1
            if len(homophones) < SHOWN_PAIRS:
                homophones.setdefault(frozenset([word, *same]), [word, *same])
        apart = [(gap, other) for gap, other in near if gap != 0]
        for gap, other in apart:
            closest.offer(-gap, tuple, (word, other, gap))
        crowded.offer(-apart[0][0] if apart else -np.inf, tuple, (word, near))
    pairs: dict[frozenset[str], tuple[str, str, float]] = {}
    for pair in closest.items():
        pairs.setdefault(frozenset(pair[:2]), pair)

    seeds = crowded.items()
    rows, columns = _choose_words(seeds, words, queries, MAPPED_WORDS)
    named_rows, named_columns = _choose_words(seeds, words, queries, NAMED_WORDS)
    overview = named = None
    if rows and columns:
        rows = list(dict.fromkeys(rows + named_rows))
        columns = list(dict.fromkeys(columns + named_columns))
        cells = source.measure_between(rows, columns)
        part = np.ix_([*map(rows.index, named_rows)], [*map(columns.index, named_columns)])
        named = _make_heat_map(named_rows, named_columns, cells[part])
        if cells.size > named.cells.size:
            overview = _make_heat_map(rows, columns, cells)
    return {
        "word_count": len(words),
        "query_count": None if queries is None else len(queries),
        "pairs": list(pairs.values())[:SHOWN_PAIRS],
        "homophones": list(homophones.values()),
        "with_homophones": with_homophones,
        "named": named,
        "overview": overview,
        "scale": embed_image(colour_values(np.linspace(0, 1, 64)[None], DISTANCE), "png"),
    }


def _choose_words(
    seeds: Seeds, words: list[str], queries: list[str] | None, limit: int
) -> tuple[list[str], list[str]]:
    """Choose a heat map's rows and columns: all that fit, or the closest and their neighbours."""

    def choose_fitting(everything: list[str], preferred: list[str]) -> list[str]:
        return everything if len(everything) <= limit else list(dict.fromkeys(preferred))[:limit]

    if queries is None:
        both = [other for word, near in seeds for other in (word, *(w for _, w in near))]
        return choose_fitting(words, both), choose_fitting(words, both)
    ranks = itertools.zip_longest(*(near for _, near in seeds[:limit]))
    by_rank = [item[1] for rank in ranks for item in rank if item]
    return choose_fitting(queries, [word for word, _ in seeds]), choose_fitting(words, by_rank)


def _make_heat_map(rows: list[str], columns: list[str], cells: np.ndarray) -> HeatMap:
    if rows == columns:
        down = across = order_by_tree(cells)
    else:  # two word lists have no tree: each column goes by the row that it is nearest to
        down = list(range(len(rows)))
        across = np.argsort(np.nan_to_num(cells, nan=np.inf).argmin(0), kind="stable").tolist()
    cells = cells[np.ix_(down, across)].astype(float)
    finite = cells[np.isfinite(cells)]
    # A few very distant pairs would leave one colour for all the rest.
    least, most = np.percentile(finite, [0, 98]).tolist() if finite.size else (0.0, 0.0)
    pixels = colour_values(np.clip((cells - least) / (most - least or 1), 0, 1), DISTANCE)
    rows = [rows[i] for i in down]
    columns = [columns[j] for j in across]
    return HeatMap(rows, columns, cells, pixels, least, most)


def order_by_tree(cells: np.ndarray) -> list[int]:
    """List the words as Prim's algorithm grows their minimum spanning tree from the first.

    Cut the tree at any length, and each piece is a run in this order: a block on the diagonal.
    """
    far = np.finfo(float).max
    gaps = np.nan_to_num(np.fmin(cells, cells.T).astype(float), nan=far, posinf=far)
    order = [0]
    reach = gaps[0].copy()
    while len(order) < len(gaps):
        reach[order] = np.inf
        order.append(int(reach.argmin()))
        reach = np.minimum(reach, gaps[order[-1]])
    return order
