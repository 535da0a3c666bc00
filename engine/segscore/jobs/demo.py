"""`segscore demo`: every main job, on the bundled corpus of synthetic speech."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from segscore.jobs.options.config import Config, PathLike, Setting, configure
from segscore.jobs.running.folders import Folder, run_in_folder
from segscore.jobs.running.runs import Metrics, Run
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

_DATA = Path(__file__).parents[1] / "bundled" / "demo"
_PAGE = "report.html"


def demo(*, out: PathLike | None = None, **settings: Setting) -> Run:
    """Train, decode, align, build distances, and write `report.html`."""
    return run(configure("demo", out=out, **settings))


def run(config: Config) -> Run:
    runtime = dataclasses.asdict(config.pick(Runtime))

    def step(name: str, **keys: Any) -> Run:
        job = configure(name, **keys, **runtime)
        module = job.command.module()
        done: Run = module.run(job)
        if name != "report":
            logger.info("%s: %s", name, module.summary(done.metrics))
        return done

    def compute(folder: Folder) -> Metrics:
        # Each job has its final folder from the start, since later ones record its path.
        out, test = folder.path, _DATA / "test"
        lexicon, lm = _DATA / "lexicon.txt", _DATA / "commands.arpa"
        model = step("train", corpus=_DATA / "train", lexicon=lexicon, out=out / "model").out
        decoded = step("decode", model=model, corpus=test, lm=lm, out=out / "decode")
        aligned = step("align", model=model, corpus=test, out=out / "align")
        step("distance", model=model, out=out / "distance")
        step("report", run=decoded.out)
        (decoded.out / _PAGE).replace(folder.staged / _PAGE)
        return {
            "synthetic": True,
            "decode": decoded.metrics,
            "align": aligned.metrics,
            "status": max(decoded.status, aligned.status),
            "report": str(out / _PAGE),
        }

    outputs = ("model", "decode", "align", "distance", _PAGE)
    return run_in_folder(config, compute, outputs, reuse=False)


def summary(metrics: Metrics) -> str:
    return (
        "The demo's speech is synthetic: its error rate says nothing about real speech.\n"
        f"Open {metrics['report']} in a browser."
    )
