"""`segscore demo`: every main job, on the bundled corpus of synthetic speech."""

import dataclasses
import functools
import logging
import shutil
from pathlib import Path
from typing import Any

from segscore.recognition.warming import compile_ahead
from segscore.report.page import write_report
from segscore.report.run_files import RunFolder
from segscore.runtime.claims import PAGE
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)

_DATA = Path(__file__).parents[1] / "bundled" / "demo"
_QUICK = {"rounds": 4, "perturb": 0, "discriminative": 0}  # synthetic speech needs no more
_OUTPUTS = ("data", "model", "decode", "align", "distance", PAGE)


def demo(*, out: PathLike | None = None, **settings: Setting) -> Run:
    """Train, decode, align and measure distances on synthetic speech, and write `report.html`.

    Args:
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore demo --help`.
    """
    return run(configure("demo", out=out, **settings))


def run(config: Config) -> Run:
    runtime = dataclasses.asdict(config.pick(Runtime))
    step = functools.partial(_run_step, runtime)
    ahead = compile_ahead(config.pick(Runtime), _DATA / "commands.arpa", _DATA / "lexicon.txt")
    with ahead, run_folder(config, _OUTPUTS) as folder:
        if folder.finished:
            return folder.finished
        # Each job has its final folder from the start, since later ones record its path.
        out = folder.path
        _copy(_DATA, folder.staged / "data")
        data = folder.place("data")
        train = {"corpus": data / "train", "lexicon": data / "lexicon.txt", **_QUICK}
        model, test = step("train", **train, out=out / "model").out, data / "test"
        lm = data / "commands.arpa"
        decoded = step("decode", model=model, corpus=test, lm=lm, out=out / "decode")
        aligned = step("align", model=model, corpus=test, out=out / "align")
        step("distance", model=model, out=out / "distance")
        metrics = {
            "synthetic": True,
            "decode": decoded.metrics,
            "align": aligned.metrics,
            "status": max(decoded.status, aligned.status),
            "report": str(out / PAGE),
        }
        write_report(RunFolder(out, "demo", runtime, metrics), folder.staged / PAGE, Reading())
        return folder.publish(metrics)


def _run_step(runtime: dict[str, Any], name: str, **keys: Any) -> Run:
    job = configure(name, **keys, **runtime)
    done: Run = job.command.module().run(job)
    for line in job.command.module().summary(done.metrics).splitlines():
        logger.info("%s: %s", name, line)
    return done


def _copy(source: Path, target: Path) -> Path:
    """Not `copytree`, which would keep the modes of a read-only install."""
    target.mkdir(exist_ok=True)
    for entry in source.iterdir():
        (_copy if entry.is_dir() else shutil.copyfile)(entry, target / entry.name)
    return target


def summary(metrics: Metrics) -> str:
    return (
        "The demo's speech is synthetic: its error rate says nothing about real speech.\n"
        f"Open {metrics['report']} in a browser."
    )
