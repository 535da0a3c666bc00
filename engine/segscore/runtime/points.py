"""One point of a sweep, in whichever process a Hydra launcher runs it."""

import contextlib
import dataclasses
import json
import logging
import math
import re
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from segscore.formats.writing import write_atomically
from segscore.runtime.folders import Folder
from segscore.runtime.messages import explain, log_to_stderr
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.composition import refuse_errors, resolve_values
from segscore.runtime.options.config import Config, configure
from segscore.runtime.resources import divide
from segscore.runtime.runs import Metrics
from segscore.settings.jobs import Ranking
from segscore.settings.keys import spell
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

# What to rank by when `metric` is not given: the first that a point has, and if more is better.
_USUAL_METRICS = {"wer": False, "f1": True, "score": True, "log_likelihood": True, "errors": False}
_LONGEST_NAME = 80
POINTS = "points"


@dataclass(frozen=True)
class Outcome:
    """How one point ended."""

    number: int
    values: dict[str, str]  # of the swept keys
    folder: str | None = None  # relative to the sweep's
    metrics: Metrics = dataclasses.field(default_factory=dict)
    status: int = 0
    error: str | None = None


@dataclass(frozen=True)
class Point:
    """Hydra's task function. It leaves an `Outcome` in `work`, and returns a loss to minimise."""

    command: str
    swept: tuple[str, ...]
    ranking: Ranking
    sweep: Folder
    workers: int  # points that the launcher runs at once on one machine
    oversubscribe: bool  # the user chose that number

    @log_to_stderr()
    def __call__(self, composed: DictConfig) -> float:
        hydra = HydraConfig.get()
        outcome = Outcome(hydra.job.num, {})
        try:
            with refuse_errors():
                for key in self.swept:
                    value = hydra.runtime.choices.get(key) or OmegaConf.select(composed, key)
                    outcome.values[key] = spell(value)
                values = resolve_values(COMMANDS[self.command], composed)
                subdir = hydra.sweep.subdir
            outcome = self._run(outcome, values, subdir)
        except Exception as error:
            status, message = explain(error) or (1, f"{type(error).__name__}: {error}")
            outcome = dataclasses.replace(outcome, status=status, error=message)
        name = " ".join(f"{key}={format_value(value)}" for key, value in outcome.values.items())
        metric, maximise = choose_metric(outcome.metrics, self.ranking)
        said = outcome.error or f"{metric} {format_value(outcome.metrics.get(metric))}"
        logger.info("point %d (%s): %s", outcome.number + 1, name, said)
        record = json.dumps(dataclasses.asdict(outcome))
        write_atomically(self.sweep.work / f"{outcome.number}.outcome", record)
        return measure_loss(outcome.metrics, metric, maximise)

    def _run(self, outcome: Outcome, values: dict[str, Any], subdir: str) -> Outcome:
        out = None if subdir == "." else self.sweep.path / subdir
        config = configure(self.command, **{**values, "out": out})
        if "cache" in values and config["cache"] is None:
            config = config.replace(cache=self.sweep.work / "cache")
        stem = self.sweep.path / POINTS / name_folder(outcome.values)
        with self._claim_share(dataclasses.replace(config, stem=stem, patient=True)) as config:
            run = config.command.module().run(config)
        folder = run.out.relative_to(self.sweep.path).as_posix()
        error = run.metrics.get("error")
        return Outcome(outcome.number, outcome.values, folder, run.metrics, run.status, error)

    @contextlib.contextmanager
    def _claim_share(self, config: Config) -> Iterator[Config]:
        """Take the first free share of the machine, as launchers do not number their workers."""
        if self.workers == 1:
            yield config
            return
        shares = divide(config.pick(Runtime), self.workers, oversubscribe=self.oversubscribe)
        while True:
            for index, share in enumerate(shares):
                lock = FileLock(self.sweep.work / f"{socket.gethostname()}-{index}.lock")
                try:
                    held = lock.acquire(0)
                except Timeout:
                    continue
                with held:
                    yield config.replace(**dataclasses.asdict(share))
                return
            time.sleep(0.1)


def name_folder(values: dict[str, str]) -> str:
    """Make a short name that any file system takes. The job's fingerprint is added later."""
    name = "_".join(f"{key}={Path(value).name[-24:]}" for key, value in values.items())
    return re.sub(r"[^A-Za-z0-9_.=-]+", "_", name)[:_LONGEST_NAME] or "point"


def format_value(value: Any) -> str:
    """Write a key's value or a metric for the screen."""
    if isinstance(value, str) and Path(value).is_relative_to(Path.cwd()):
        return str(Path(value).relative_to(Path.cwd()))
    if isinstance(value, float):
        return f"{value:.4g}"
    return "-" if value is None else str(value)


def choose_metric(metrics: Metrics, ranking: Ranking) -> tuple[str, bool]:
    """Return the metric to rank by, and whether more of it is better."""
    if ranking.metric:
        return ranking.metric, ranking.maximise
    if metrics.get("error_rate") == "cer":
        return "cer", ranking.maximise
    name = next((name for name in _USUAL_METRICS if metrics.get(name) is not None), "seconds")
    return name, _USUAL_METRICS.get(name) or ranking.maximise


def measure_loss(metrics: Metrics, metric: str, maximise: bool) -> float:
    """Return a number that is lowest for the best point, and infinite for one that failed."""
    value = metrics.get(metric)
    if not isinstance(value, int | float):
        return math.inf
    return -value if maximise else value
