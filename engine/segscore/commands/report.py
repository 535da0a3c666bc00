"""`segscore report`: one HTML page about a finished job or sweep."""

import itertools
import logging
import os
import re
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.seals import is_sealed
from segscore.formats.writing import write_atomically
from segscore.report.page import render_report, write_report
from segscore.report.run_files import RunFolder, open_run
from segscore.runtime.claims import PAGE
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.runtime import Reading

logger = logging.getLogger(__name__)

_TITLE = re.compile(r"<title>.* · segscore .*</title>")
_REPORTED: list[Run] = []  # temporary folders that hold a page, and so last until Python exits


def make_report(run: Run | PathLike, *, out: PathLike | None = None, **settings: Setting) -> Path:
    """Write the page of a finished job or sweep, and return its path.

    Args:
        run: The job, or its folder.
        out: An `.html` file, or a folder for `report.html`; by default the run's own.
        settings: The other keys of `segscore report --help`.
    """
    folder = run.out if isinstance(run, Run) else run
    if isinstance(run, Run) and run.temporary and out is None:
        _REPORTED.append(run)
    made = _report(configure("report", run=folder, out=out, **settings))
    return made.out if "page" in made.metrics else made.out / PAGE


def _report(config: Config) -> Run:
    source, out = config["run"], config["out"]
    finished = open_run(source)
    reading = _inherit_reading(config, finished) if config["audio"] else None
    if _names_page(out):
        _write_page(finished, out, reading, config["overwrite"])
        return Run(out, {"command": "report", "page": out.name})
    if config.stem is None and (out or source).resolve() == source.resolve():
        # The folder's config.yaml and metrics.json are the run's, so only the page is added.
        _write_page(finished, source / PAGE, reading, config["overwrite"])
        return Run(source, {"command": "report"})

    with run_folder(config, [PAGE], [("run", str(source))], reuse=False) as folder:
        if folder.finished:
            return folder.finished
        write_report(finished, folder.staged / PAGE, reading)
        return folder.publish({"bytes": (folder.staged / PAGE).stat().st_size})


run = _report


def _names_page(out: Path | None) -> bool:
    """Tell whether `out` is a page's name. A folder of such a name stays a folder."""
    return out is not None and out.suffix.lower() in (".html", ".htm") and not out.is_dir()


def _write_page(finished: RunFolder, page: Path, reading: Reading | None, overwrite: bool) -> None:
    _check_page(page, overwrite)
    content = render_report(finished, reading)
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        if _check_page(page, overwrite):
            names = (page.with_stem(f"{page.stem}.edited-{n}") for n in itertools.count(1))
            kept = page.replace(next(name for name in names if not os.path.lexists(name)))
            logger.warning("the page that was here may have been edited, so it is now %s", kept)
        write_atomically(page, content)
    except (PermissionError, FileExistsError, NotADirectoryError):
        raise InputError("cannot write here; give another out", page.parent) from None


def _check_page(page: Path, overwrite: bool) -> bool:
    """Refuse to replace a file that is the user's. Tell whether an edited report must be kept."""
    if not os.path.lexists(page) or is_sealed(page):
        return False
    if not _is_report(page):
        raise InputError("this file is not a report. Move it away, or choose another out.", page)
    if not overwrite:
        cause = "this report has been edited, or is from an earlier release"
        raise InputError(f"{cause}. Choose another out, or give overwrite=true.", page)
    return True


def _is_report(page: Path) -> bool:
    if not page.is_file():
        return False
    with open(page, "rb") as file:
        return bool(_TITLE.search(file.read(2048).decode(errors="replace")))


def _inherit_reading(config: Config, finished: RunFolder) -> Reading:
    """Read the corpus as the run did, but run a shell command only if this job allows it."""
    inherited = {
        key: config.command.key(key).convert(finished.config.get(key))
        for key in ("encoding", "channel", "track", "tiers")
        if config[key] is None
    }
    return config.replace(**inherited).pick(Reading)


def summary(metrics: Metrics) -> str:
    return f"made {metrics.get('page', PAGE)}"
