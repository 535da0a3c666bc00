"""Reading a run folder, a line at a time, so that its size does not matter."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from segscore.errors import InputError
from segscore.formats.text import read_text
from segscore.outputs.records import RESULTS
from segscore.records.serialising import Record
from segscore.runtime.claims import CONFIG, METRICS


@dataclass(frozen=True)
class RunFolder:
    path: Path
    command: str
    config: dict[str, Any]
    metrics: dict[str, Any]


def open_run(path: Path) -> RunFolder:
    if not path.is_dir():
        raise InputError("run must be the folder that a job wrote; this is no folder", path)
    if not (path / METRICS).exists():
        started = (path / CONFIG).exists()
        why = "the job has not finished" if started else "this is not a job's folder"
        raise InputError(f"{why}: it has no metrics.json", path)
    metrics = _read_mapping(path / METRICS)
    config = _read_mapping(path / CONFIG) if (path / CONFIG).exists() else {}
    return RunFolder(path, str(metrics.get("command") or config.get("command")), config, metrics)


def _read_mapping(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        value = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
    except (ValueError, RecursionError, yaml.YAMLError):
        value = None
    if not isinstance(value, dict):
        raise InputError("the file is damaged: it holds no table of keys and values", path)
    return value


def scan_results(run: RunFolder, add: Callable[[Record], None], what: str = "result") -> None:
    """Give `add` each record of the run. One that it cannot use is refused, as no `what`."""
    path = run.path / RESULTS
    for number, line in read_result_lines(path):
        try:
            add(json.loads(line))
        except (ValueError, LookupError, TypeError, AttributeError):
            cause = f"this line is not an utterance's {what}: the file is damaged"
            raise InputError(cause, path, number) from None


def read_result_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield numbered lines. Hours of aligned speech are one, longer than `read_lines` allows."""
    try:
        with open(path, "rb") as file:
            yield from ((number, line) for number, line in enumerate(file, 1) if line.strip())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
