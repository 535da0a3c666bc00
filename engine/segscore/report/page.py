"""A run folder as one HTML page that needs no other file and no network."""

import base64
import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from segscore.formats.tables import table_rows
from segscore.report.distances import classes_view, distance_view
from segscore.report.run_files import RunFolder, open_run
from segscore.report.speech import speech_view
from segscore.report.sweeps import sweep_view
from segscore.report.training import training_view
from segscore.settings.runtime import Reading

_TEMPLATES = Path(__file__).parent / "templates"
_MAX_TEXT = 400  # characters of any one value
_SHOWN_PROBLEMS = 30
_PROBLEM_TABLES = {
    "failed.tsv": "Utterances that failed",
    "unusable_words.tsv": "Words with units that the model lacks",
}


def write_report(folder: RunFolder, target: Path, reading: Reading) -> None:
    """Write the page of the finished job or sweep in `folder` to the file `target`.

    Audio comes from the run's corpus. Where that has moved, the page says so and has no clips.
    """
    template, view = _view(folder, reading)
    script = (_TEMPLATES / "play.js").read_text("utf-8")
    page = _environment().get_template(template)
    html = page.render(
        view,
        run=folder,
        name=folder.path.resolve().name,
        problems=_problems(folder.path),
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
    Path(target).write_text(html, "utf-8", errors="backslashreplace")


def _view(run: RunFolder, reading: Reading) -> tuple[str, dict[str, Any]]:
    if run.command in ("decode", "align"):
        return "speech.html", speech_view(run, reading)
    if run.command == "distance":
        return "distances.html", distance_view(run)
    if run.command == "classes":
        return "distances.html", classes_view(run)
    if run.command == "sweep":
        return "sweep.html", sweep_view(run)
    inner = run.path / ("decode" if run.command == "demo" else "test")  # a model's evaluation
    speech = speech_view(open_run(inner), reading) if (inner / "results.jsonl").exists() else {}
    if run.command in ("train", "discover"):
        return "training.html", training_view(run) | speech | {"tested": bool(speech)}
    return ("speech.html", speech) if speech else ("page.html", {"plain": True})


def _problems(folder: Path) -> list[tuple[str, str, list[dict[str, str]], int]]:
    """The title, file, first rows and row count of each table of things that were left out."""
    tables = []
    for prefix, (name, title) in itertools.product(("", "test/"), _PROBLEM_TABLES.items()):
        if (folder / prefix / name).exists():
            rows = (row for _, row in table_rows(folder / prefix / name, ()))
            if first := list(itertools.islice(rows, _SHOWN_PROBLEMS)):
                tables.append((title, prefix + name, first, len(first) + sum(1 for _ in rows)))
    return tables


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        finalize=_shorten,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(figure=_figure, percent=_percent, duration=_duration)
    return environment


def _shorten(value: object) -> object:
    long = isinstance(value, str) and not isinstance(value, Markup) and len(value) > _MAX_TEXT
    return str(value)[:_MAX_TEXT] + "…" if long else value


def _figure(value: object) -> str:
    if value is None or value == "":
        return "–"
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str, skipkeys=True)
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return str(value)


def _percent(fraction: float | None) -> str:
    return "–" if fraction is None else f"{100 * fraction:.1f}%"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
