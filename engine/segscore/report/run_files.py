"""Reading a run folder, a line at a time, so that its size does not matter."""

import csv
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from segscore.errors import InputError
from segscore.formats.tables import plain_cell
from segscore.formats.text import read_lines, read_text


@dataclass(frozen=True)
class RunFolder:
    path: Path
    command: str
    config: dict[str, Any]
    metrics: dict[str, Any]


def open_run(path: Path) -> RunFolder:
    if not path.is_dir():
        raise InputError("run must be the folder that a job wrote; this is no folder", path)
    if not (path / "metrics.json").exists():
        started = (path / "config.yaml").exists()
        why = "the job has not finished" if started else "this is not a job's folder"
        raise InputError(f"{why}: it has no metrics.json", path)
    metrics = _mapping(path / "metrics.json")
    config = _mapping(path / "config.yaml") if (path / "config.yaml").exists() else {}
    return RunFolder(path, str(metrics.get("command") or config.get("command")), config, metrics)


def _mapping(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        value = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
    except (ValueError, RecursionError, yaml.YAMLError):
        value = None
    if not isinstance(value, dict):
        raise InputError("the file is damaged: it holds no table of keys and values", path)
    return value


def table_rows(path: Path, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and cells of each row of a TSV or CSV file that has at least `columns`."""
    try:
        with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t")
            header = next(rows, [])
            if missing := [name for name in columns if name not in header]:
                raise InputError(f"the table has no column '{missing[0]}'", path, 1)
            for cells in filter(None, rows):
                if len(cells) != len(header):
                    cause = f"the row has {len(cells)} cells, but the header has {len(header)}"
                    raise InputError(cause, path, rows.line_num)
                yield rows.line_num, dict(zip(header, map(plain_cell, cells), strict=True))
    except csv.Error as error:
        raise InputError(f"the table is damaged: {error}", path, rows.line_num) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def result_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Not `read_lines`: hours of aligned speech are one line, longer than any that it allows."""
    try:
        with open(path, "rb") as file:
            yield from ((number, line) for number, line in enumerate(file, 1) if line.strip())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def word_list(path: Path) -> list[str]:
    return [word for _, word in read_lines(path)]
