"""`segscore report`: one HTML page about a finished job or sweep."""

import contextlib
import os
import re
from pathlib import Path

from segscore.audio.sounds import open_regular
from segscore.errors import InputError
from segscore.report.page import write_report
from segscore.report.run_files import RunFolder, open_run
from segscore.runtime.claims import PAGE
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.runtime import Reading

_TITLE = re.compile(r"<title>.* · segscore .*</title>")
_REPORTED: list[Run] = []  # temporary folders that hold a page, and so last until Python exits


def make_report(run: Run | PathLike, *, out: PathLike | None = None, **settings: Setting) -> Path:
    """Write the page and return its path.

    `out` is an `.html` file, or a folder for `report.html`; by default the run's own.
    """
    folder = run.out if isinstance(run, Run) else run
    if isinstance(run, Run) and run.temporary and out is None:
        _REPORTED.append(run)
    made = _report(configure("report", run=folder, out=out, **settings))
    return made.out if "page" in made.metrics else made.out / PAGE


def _report(config: Config) -> Run:
    source = config["run"]
    finished = open_run(source)
    reading = _reading(config, finished)
    if _is_page(page := config["out"]):
        if os.path.lexists(page) and not (config["overwrite"] or _is_report(page)):
            raise InputError("this file is not a report; overwrite=true replaces it", page)
        _write_page(finished, page, reading)
        return Run(page, {"command": "report", "page": page.name})
    if config.stem is None and (config["out"] or source).resolve() == source.resolve():
        # The folder's config.yaml and metrics.json are the run's, so only the page is added.
        _write_page(finished, source / PAGE, reading)
        return Run(source, {"command": "report"})

    with run_folder(config, [PAGE], [("run", str(source))], reuse=False) as folder:
        if folder.finished:
            return folder.finished
        write_report(finished, folder.staged / PAGE, reading)
        return folder.publish({"bytes": (folder.staged / PAGE).stat().st_size})


run = _report


def _is_page(out: Path | None) -> bool:
    """A folder of such a name that is there already stays a folder."""
    return out is not None and out.suffix.lower() in (".html", ".htm") and not out.is_dir()


def _is_report(page: Path) -> bool:
    with contextlib.suppress(OSError), open_regular(str(page)) as file:
        return bool(_TITLE.search(file.read(2048).decode(errors="replace")))
    return False


def _write_page(finished: RunFolder, page: Path, reading: Reading) -> None:
    partial = page.with_name(f".{page.name}.{os.getpid()}")
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        write_report(finished, partial, reading)
        partial.replace(page)
    except (PermissionError, FileExistsError, NotADirectoryError):
        raise InputError("cannot write here; give another out", page.parent) from None
    finally:
        if partial.exists():
            partial.unlink()


def _reading(config: Config, finished: RunFolder) -> Reading:
    """As the run read its corpus, but a shell command runs only if this job allows it."""
    inherited = {
        key: config.command.key(key).convert(finished.config.get(key))
        for key in ("encoding", "channel")
        if config[key] is None
    }
    return config.replace(**inherited).pick(Reading)


def summary(metrics: Metrics) -> str:
    return f"made {metrics.get('page', PAGE)}"
