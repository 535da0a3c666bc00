"""`segscore report`: one HTML page about a finished job or sweep."""

import os
from pathlib import Path

from segscore.errors import InputError
from segscore.jobs.options.config import Config, PathLike, Setting, configure
from segscore.jobs.running.folders import Folder, run_in_folder
from segscore.jobs.running.runs import Metrics, Run
from segscore.report.page import write_report
from segscore.settings.runtime import Reading

PAGE = "report.html"


def make_report(run: Run | PathLike, *, out: PathLike | None = None, **settings: Setting) -> Path:
    """Write `report.html` in `out`, by default the run's own folder, and return its path."""
    folder = run.out if isinstance(run, Run) else run
    return _run(configure("report", run=folder, out=out, **settings)).out / PAGE


def _run(config: Config) -> Run:
    source = config["run"]
    if not (source / "metrics.json").is_file():
        cause = "no metrics.json here, so this is not the folder of a finished job"
        raise InputError(cause if source.exists() else "no such folder", source)
    reading = _reading(config)
    if config.stem is None and (config["out"] or source).resolve() == source.resolve():
        # The folder's config.yaml and metrics.json are the run's, so only the page is added.
        partial = source / f".{PAGE}.{os.getpid()}"
        try:
            write_report(source, partial, reading)
            partial.replace(source / PAGE)
        except PermissionError:
            raise InputError("cannot write here; give out=FOLDER", source) from None
        finally:
            if partial.exists():
                partial.unlink()
        return Run(source, {"command": "report"})

    def compute(folder: Folder) -> Metrics:
        write_report(source, folder.staged / PAGE, reading)
        return {"bytes": (folder.staged / PAGE).stat().st_size}

    return run_in_folder(config, compute, [PAGE], lambda: {"run": str(source)}, reuse=False)


run = _run


def _reading(config: Config) -> Reading:
    """As the run read its corpus, but a shell command runs only if this job allows it."""
    import yaml

    try:
        used = dict(yaml.safe_load((config["run"] / "config.yaml").read_text("utf-8")))
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        used = {}
    inherited = {
        key: config.command.key(key).convert(used.get(key))
        for key in ("encoding", "channel")
        if config[key] is None
    }
    return config.replace(**inherited).pick(Reading)


def summary(metrics: Metrics) -> str:
    return f"made {PAGE}"
