"""The classes that preselection goes through: read from a table, or made and kept for next time."""

import contextlib
import logging
import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from segscore.commands import classes
from segscore.commands.steps.inputs import lexicon_digest
from segscore.decoding.preselection import Classes, require_sources
from segscore.errors import InputError, examples
from segscore.formats.tables import find_columns, plain_cell, read_table
from segscore.formats.writing import write_atomically
from segscore.graphs.graph_cache import user_cache
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.runtime.folders import fingerprint
from segscore.runtime.options.config import Config, configure
from segscore.runtime.options.keys import keys_of
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

_TABLE = "classes.tsv"
_VERSION = 1  # raise it when the same inputs come to give other classes
_LEAST_CACHED = 2000  # words; fewer are classed as soon as a table is read
_MOST_KEPT = 32  # tables in the user's cache


def given_table(config: Config) -> dict[str, list[Path]]:
    """The file that `classes=` means, as an input to take a digest of."""
    if (path := config["classes"]) is None:
        return {}
    if not config["preselect"]:
        raise InputError("classes= needs preselect=")
    if path.is_dir() and not (path / _TABLE).is_file():
        raise InputError(f"there is no {_TABLE} here: give a folder that classes wrote", path)
    return {"classes": [path / _TABLE if path.is_dir() else path]}


def job_classes(config: Config, model: AcousticModel, lexicon: Lexicon) -> Classes | None:
    if not config["preselect"]:
        return None
    tables = [array.tolist() for array in require_sources(model).arrays().values()]
    if given := given_table(config):
        return read_classes(given["classes"][0], lexicon, config["encoding"])
    kept = None
    if config["cache"] or len(lexicon.entries) >= _LEAST_CACHED:
        with contextlib.suppress(OSError, RuntimeError, InputError):  # no home, or not made yet
            name = fingerprint([_VERSION, tables, lexicon_digest(lexicon)])[:32]
            kept = (config["cache"] or user_cache()) / "classes" / f"{name}.tsv"
            os.utime(kept)
            return read_classes(kept, lexicon, "utf-8")
    logger.info("making the classes of %d words", len(lexicon.entries))
    runtime = {key.name: config[key.name] for key in keys_of(Runtime)}
    made = classes.run(configure("classes", model=model, lexicon=lexicon, **runtime))
    if kept:
        _keep(made.out / _TABLE, kept, evict=not config["cache"])
    return read_classes(made.out / _TABLE, lexicon, "utf-8")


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
        listed[lexicon.find(plain_cell(word)) or lexicon.find("_".join(word.split()))].append(name)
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


def _keep(table: Path, kept: Path, evict: bool) -> None:
    """A cache that cannot be written costs only time."""
    with contextlib.suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(kept, table.read_text("utf-8"))
        latest = sorted(kept.parent.glob("*.tsv"), key=lambda file: -file.stat().st_mtime)
        for file in latest[_MOST_KEPT:] if evict else ():
            file.unlink()
