"""A run folder as one HTML page that needs no other file and no network."""

import base64
import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from segscore.formats.seals import seal_page
from segscore.formats.tables import table_rows
from segscore.formats.writing import write_atomically
from segscore.outputs.listings import DAMAGED, FAILED, UNUSABLE
from segscore.outputs.records import RESULTS
from segscore.report.assessment import make_assessment_view
from segscore.report.distances import make_classes_view, make_distance_view
from segscore.report.hits import make_hits_view
from segscore.report.paths import hide_folders
from segscore.report.run_files import RunFolder, open_run
from segscore.report.speech import make_speech_view
from segscore.report.sweeps import make_sweep_view
from segscore.report.training import make_training_view
from segscore.settings.runtime import Reading

_TEMPLATES = Path(__file__).parent / "templates"
_MAX_TEXT = 400  # characters of any one value
_SHOWN_PROBLEMS = 30
_PROBLEM_TABLES = {
    FAILED: "Utterances that failed",
    DAMAGED: "Recordings that are damaged or cut short",
    UNUSABLE: "Words with units that the model lacks",
}


def write_report(folder: RunFolder, target: Path, reading: Reading | None) -> None:
    """Write the page that `render_report` makes to the file `target`."""
    write_atomically(target, render_report(folder, reading))


def render_report(folder: RunFolder, reading: Reading | None) -> bytes:
    """Make the page of a finished job or sweep.

    Args:
        folder: The run.
        reading: How to read the run's corpus for clips, or None for a page without any. If the
            corpus has moved or changed, the page says so in their place.
    """
    template, view = _choose_view(folder, reading)
    script = (_TEMPLATES / "play.js").read_text("utf-8")
    page = _make_environment().get_template(template)
    html = page.render(
        view,
        run=folder,
        name=folder.path.resolve().name,
        problems=_list_problems(folder.path),
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
    return seal_page(html.encode(errors="backslashreplace"))


def _choose_view(run: RunFolder, reading: Reading | None) -> tuple[str, dict[str, Any]]:
    if run.command in ("decode", "align"):
        return "speech.html", make_speech_view(run, reading)
    if run.command == "spot":
        return "hits.html", make_hits_view(run, reading)
    if run.command == "assess":
        return "assessment.html", make_assessment_view(run, reading)
    if run.command == "distance":
        return "distances.html", make_distance_view(run)
    if run.command == "classes":
        return "distances.html", make_classes_view(run)
    if run.command == "sweep":
        return "sweep.html", make_sweep_view(run)
    inner = run.path / ("decode" if run.command == "demo" else "test")  # a model's evaluation
    speech = make_speech_view(open_run(inner), reading) if (inner / RESULTS).exists() else {}
    if run.command in ("train", "discover"):
        return "training.html", make_training_view(run) | speech | {"tested": bool(speech)}
    return ("speech.html", speech) if speech else ("page.html", {"plain": True})


def _list_problems(folder: Path) -> list[tuple[str, str, list[dict[str, str]], int]]:
    """Give the title, file, first rows and row count of each table of things that were left out."""
    tables = []
    for prefix, (name, title) in itertools.product(("", "test/"), _PROBLEM_TABLES.items()):
        if (folder / prefix / name).exists():
            rows = (row for _, row in table_rows(folder / prefix / name, ()))
            if first := list(itertools.islice(rows, _SHOWN_PROBLEMS)):
                tables.append((title, prefix + name, first, len(first) + sum(1 for _ in rows)))
    return tables


def _make_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        finalize=_shorten,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        figure=_format_figure,
        percent=_format_percent,
        duration=_format_duration,
        hide_folders=hide_folders,
    )
    return environment


def _shorten(value: object) -> object:
    long = isinstance(value, str) and not isinstance(value, Markup) and len(value) > _MAX_TEXT
    return str(value)[:_MAX_TEXT] + "…" if long else value


def _format_figure(value: object) -> str:
    if value is None or value == "":
        return "–"
    if isinstance(value, bool | list | dict):
        return hide_folders(json.dumps(value, ensure_ascii=False, default=str, skipkeys=True))
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return hide_folders(value)


def _format_percent(fraction: float | None) -> str:
    return "–" if fraction is None else f"{100 * fraction:.1f}%"


def _format_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
