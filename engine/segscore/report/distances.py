"""What the page of a distance or classes run shows: heat maps, close pairs and classes."""

import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from segscore.distance.similarity import COLUMNS
from segscore.distance.storage import MATRIX, NEIGHBOURS, read_axes
from segscore.formats.tables import table_rows
from segscore.formats.text import read_lines
from segscore.lexicons.lexicon import fold
from segscore.outputs.listings import GUESSES
from segscore.report.neighbourhoods import ClassTree, Matrix, Near, Neighbourhoods, Neighbours
from segscore.report.pictures import DISTANCE, colour_values, embed_image
from segscore.report.ranking import Top
from segscore.report.run_files import RunFolder

NAMED_WORDS = 40  # along a side of the labelled heat map
MAPPED_WORDS = 300  # along a side of the overview
SHOWN_PAIRS = 30
SHOWN_CLASSES = 40
SHOWN_MEMBERS = 30
SHOWN_QUERIES = 40
SHOWN_NEIGHBOURS = 5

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
    # The rows of an acoustic run are the recorded words, and not names from outside.
    outside = queries is not None and run.metrics.get("method") != "acoustic"
    known = set(map(fold, words)) if outside else set()
    listed = [query for query in queries or () if fold(query) in known]
    view = _survey(source, words, queries, set(listed))
    screened = view["screened"] if outside else []
    shown = {(word, other) for word, other, _ in view["pairs"]}
    shown |= {(word, other) for word, near in screened for _, other in near}
    ranked_by = run.metrics.get("ranked_by")
    names = {word for pair in shown for word in pair} | {word for word, _ in screened}
    return view | {
        "classes": None,
        "ranked_by": ranked_by,
        "listed": set(listed),
        "screened": screened,
        "parts": _read_parts(run.path / NEIGHBOURS, shown) if ranked_by == "similarity" else {},
        "guesses": _read_guesses(run.path / GUESSES, names),
    }


def _read_parts(path: Path, pairs: set[tuple[str, str]]) -> dict[tuple[str, str], list[str]]:
    """Read the sound and the spelling of these pairs. A matrix has neither."""
    rows = table_rows(path, ("word", "neighbour", *COLUMNS)) if path.exists() else ()
    return {
        (row["word"], row["neighbour"]): [row["sound"], row["spelling"]]
        for _, row in rows
        if (row["word"], row["neighbour"]) in pairs
    }


def _read_guesses(path: Path, names: set[str]) -> dict[str, list[str]]:
    """Read the guessed pronunciations of these names, and of the words of phrases."""
    wanted = names | {word for name in names for word in name.split("_")}
    guesses = defaultdict(list)
    for _, line in read_lines(path) if path.exists() else ():
        word, _, phones = line.partition("\t")
        if word in wanted:
            guesses[word].append(phones)
    return guesses


def make_classes_view(run: RunFolder) -> dict[str, Any]:
    members: dict[str, list[str]] = defaultdict(list)
    for _, row in table_rows(run.path / "classes.tsv", ("word", "class")):
        members[row["class"]].append(row["word"])
    words = list(dict.fromkeys(itertools.chain(*members.values())))
    largest = sorted(members.items(), key=lambda item: -len(item[1]))[:SHOWN_CLASSES]
    return {
        **_survey(ClassTree(run.path / "tree.tsv"), words, None, set()),
        "ranked_by": None,
        "screened": [],
        "guesses": {},
        "classes": [(name, len(inside), inside[:SHOWN_MEMBERS]) for name, inside in largest],
        "class_count": len(members),
        "singletons": sum(len(inside) == 1 for inside in members.values()),
    }


def _survey(
    source: Neighbourhoods, words: list[str], queries: list[str] | None, listed: set[str]
) -> dict[str, Any]:
    """Find what is worth showing in one pass. `listed` are the queries that are among the words."""
    # A pair may come once from each end, so twice as many are kept as are shown.
    closest = Top(2 * SHOWN_PAIRS)
    crowded = Top(MAPPED_WORDS)
    screened = Top(SHOWN_QUERIES)
    homophones: dict[frozenset[str], list[str]] = {}
    with_homophones = 0
    for word, near in source.find_nearest():
        if word in listed:
            near = [(gap, other) for gap, other in near if fold(other) != fold(word)]
        risk = word in listed, -near[0][0] if near else -np.inf
        screened.offer(risk, tuple, (word, near[:SHOWN_NEIGHBOURS]))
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
        "screened": screened.items(),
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
