"""The classes that preselection goes through: read from a table, or made and cached."""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from segscore.decoding.preselection import Classes
from segscore.distance.cuts import cut_edges, number_classes
from segscore.distance.measures import make_phonemic_measure
from segscore.distance.rows import Rows
from segscore.distance.trees import find_spanning_tree
from segscore.errors import InputError, examples
from segscore.formats.store import Arrays, make_key, open_cache
from segscore.formats.tables import find_columns, read_table, unescape_cell
from segscore.lexicons.lexicon import Lexicon
from segscore.models.sources import PhonemicSources
from segscore.settings.distances import Clustering
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

_TABLE = "classes.tsv"
_LEAST_CACHED = 2000  # words; fewer are classed as soon as a cache is read


def locate_table(path: Path) -> Path:
    """Return the file that `classes=` means: itself, or the table in a run of `classes`."""
    if path.is_dir() and not (path / _TABLE).is_file():
        raise InputError(f"there is no {_TABLE} here: give a folder that classes wrote", path)
    return path / _TABLE if path.is_dir() else path


def fetch_classes(
    sources: PhonemicSources, lexicon: Lexicon, runtime: Runtime, cache: Path | None
) -> Classes:
    """Return the classes that `segscore classes` gives these words by default."""

    def make_classes() -> Arrays:
        logger.info("making the classes of %d words", len(lexicon.entries))
        settings = Clustering()
        table = Rows(make_phonemic_measure(sources, lexicon), symmetric=True)
        tree = find_spanning_tree(
            len(lexicon.entries),
            lambda rows, groups: table.find_nearest(rows, groups, settings.top, runtime),
        )
        cut = cut_edges(tree, settings.alpha, settings.beta, settings.depth)
        return {"classes": number_classes(tree, cut)}

    if cache or len(lexicon.entries) >= _LEAST_CACHED:
        tables = [array.tolist() for array in sources.arrays().values()]
        key = make_key(sources.symbols, tables, lexicon.digest)
        made = open_cache(cache, "classes").fetch(key, make_classes)
    else:
        made = make_classes()
    return Classes(made["classes"], np.zeros((0, 2), np.int64))


def read_classes(path: Path, lexicon: Lexicon, encoding: str | None = None) -> Classes:
    """A word's first row gives its own class. A word that has no row is a class by itself."""
    rows = read_table(path, encoding)
    columns = find_columns(rows[0][1] if rows else [], {"word": "word", "class": "class"})
    if len(columns) < 2:
        raise InputError("a table of classes begins with the columns `word` and `class`", path, 1)
    listed: dict[str | None, list[str]] = defaultdict(list)
    for line, cells in rows[1:]:
        word, name = (cells[i] if i < len(cells) else "" for i in columns.values())
        if not (word and name) or any(cells[len(rows[0][1]) :]):
            raise InputError("a row is one word and its class", path, line)
        listed[lexicon.find(unescape_cell(word)) or lexicon.find("_".join(word.split()))].append(
            name
        )
    if alone := [word for word in lexicon.entries if word not in listed]:
        if len(alone) == len(lexicon.entries):
            raise InputError("the table has none of the lexicon's words", path)
        message = "%s: %d words have no class, so each is one by itself: %s"
        logger.warning(message, path, len(alone), examples(alone))
    numbers: dict[str | int, int] = {}
    own = [
        numbers.setdefault(listed[word][0] if word in listed else i, len(numbers))
        for i, word in enumerate(lexicon.entries)
    ]
    others = [
        (i, numbers[name])
        for i, word in enumerate(lexicon.entries)
        for name in listed.get(word, [])[1:]
        if name in numbers
    ]
    return Classes(np.array(own), np.array(others, np.int64).reshape(-1, 2))
