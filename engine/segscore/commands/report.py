"""`segscore report`: one HTML page about a finished job or sweep."""

import os
from pathlib import Path

from segscore.errors import InputError
from segscore.report.page import write_report
from segscore.report.run_files import RunFolder, open_run
from segscore.runtime.claims import PAGE
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.runtime import Reading

_REPORTED: list[Run] = []  # temporary folders that hold a page, and so last until Python exits


def make_report(run: Run | PathLike, *, out: PathLike | None = None, **settings: Setting) -> Path:
    """Write `report.html` in `out`, by default the run's own folder, and return its path."""
    folder = run.out if isinstance(run, Run) else run
    if isinstance(run, Run) and run.temporary and out is None:
        _REPORTED.append(run)
    return _report(configure("report", run=folder, out=out, **settings)).out / PAGE


def _report(config: Config) -> Run:
    source = config["run"]
    finished = open_run(source)
    reading = _reading(config, finished)
    if config.stem is None and (config["out"] or source).resolve() == source.resolve():
        # The folder's config.yaml and metrics.json are the run's, so only the page is added.
        partial = source / f".{PAGE}.{os.getpid()}"
        try:
            write_report(finished, partial, reading)
            partial.replace(source / PAGE)
        except PermissionError:
            raise InputError("cannot write here; give out=FOLDER", source) from None
        finally:
            if partial.exists():
                partial.unlink()
        return Run(source, {"command": "report"})

    with run_folder(config, [PAGE], [("run", str(source))], reuse=False) as folder:
        if folder.finished:
            return folder.finished
        write_report(finished, folder.staged / PAGE, reading)
        return folder.publish({"bytes": (folder.staged / PAGE).stat().st_size})


run = _report


def _reading(config: Config, finished: RunFolder) -> Reading:
    """As the run read its corpus, but a shell command runs only if this job allows it."""
    inherited = {
        key: config.command.key(key).convert(finished.config.get(key))
        for key in ("encoding", "channel")
        if config[key] is None
    }
    return config.replace(**inherited).pick(Reading)


def summary(metrics: Metrics) -> str:
    return f"made {PAGE}"
