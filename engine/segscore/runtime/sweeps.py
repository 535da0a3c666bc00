"""`-m`: a job at each point that Hydra's sweeper picks, and one ranked table of them."""

import csv
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig

from segscore.errors import InputError, suggestion
from segscore.formats.tables import safe_cell
from segscore.runtime.folders import Folder, discard, run_in_folder
from segscore.runtime.messages import REFUSED, STOPPED, explain
from segscore.runtime.options.arguments import Arguments, quoted
from segscore.runtime.options.commands import CIRCUMSTANCES, Command
from segscore.runtime.options.composition import PRIMARY, hydra_session
from segscore.runtime.options.config import Config
from segscore.runtime.points import POINTS, Outcome, Point, criterion, loss, shown
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Ranking

logger = logging.getLogger(__name__)

_OUTPUTS = ("summary.csv", "multirun.yaml", "optimization_results.yaml", ".submitit")
_SHOWN_ROWS = 50


@dataclass(frozen=True, kw_only=True)
class _Sweep(Config):
    """A sweep, as its folder sees it. Each point's own folder knows the inputs' contents."""

    overrides: dict[str, str]

    @property
    def settings(self) -> dict[str, Any]:
        return {"command": f"{self.name} -m", **self.overrides}

    def as_yaml(self) -> str:
        fields = {"command": "sweep", "job": self.name, "overrides": self.overrides}
        return "".join(f"{k}: {json.dumps(v, ensure_ascii=False)}\n" for k, v in fields.items())


def run(arguments: Arguments) -> Run:
    command = arguments.command
    assert command
    if arguments.show:
        raise InputError("--cfg shows one job's keys: leave out -m")
    with hydra_session(arguments) as overrides:
        hydra = GlobalHydra.instance().hydra
        assert hydra
        base = hydra.compose_config(PRIMARY, overrides, RunMode.MULTIRUN)
        parsed = _parse(base)
        swept = {key: override for key, override in parsed.items() if override.is_sweep_override()}
        for key in ("out", "overwrite", "metric", "maximise"):
            if key in swept:
                raise InputError(f"{key} cannot be swept")
        if "preset" not in swept:
            command.require({key for key in command.keys if key in swept or base[key] is not None})
        ranking = Ranking(metric=base.metric, maximise=base.maximise)
        workers, chosen = _workers(base.hydra, list(swept.values()))
        if "minimize" not in str(base.hydra.sweeper.get("direction", "minimize")):
            raise InputError("hydra.sweeper.direction is not used: give maximise=true")
        sampler = base.hydra.sweeper.get("sampler", {})
        if "seed" in sampler and sampler.seed is None:  # or the same command could not resume
            overrides.append("hydra.sweeper.sampler.seed=0")

        def compute(folder: Folder) -> Metrics:
            for stale in folder.work.glob("*.outcome"):
                stale.unlink()
            point = Point(
                command.name, tuple(swept), ranking, folder.path, folder.work, workers, chosen
            )
            place = f"hydra.sweep.dir={quoted(str(folder.staged))}"
            try:
                hydra.multirun(PRIMARY, point, [*overrides, place], with_log_configuration=False)
            except Exception as error:
                _explain_lost_worker(error)
                raise
            outcomes = [Outcome(**json.loads(p.read_text())) for p in folder.work.glob("*.outcome")]
            outcomes.sort(key=lambda outcome: outcome.number)
            if all(outcome.status == REFUSED and not outcome.folder for outcome in outcomes):
                raise InputError(f"every point was refused. The first: {outcomes[0].error}")
            if base.overwrite:
                _remove_other_points(folder.path, outcomes)
            return {"job": command.name, **_rank(outcomes, list(swept), ranking, folder.staged)}

        values = {"out": command.key("out").convert(base.out), "overwrite": base.overwrite}
        config = _Sweep(
            command.name,
            {**values, "threads": 0},
            stem=Path("outputs", "sweep").absolute(),
            overrides=_identity(command, parsed),
        )
        return run_in_folder(config, compute, _OUTPUTS, reuse=False)


def _parse(base: DictConfig) -> dict[str, Override]:
    """The job's overrides, those in the sweeper's own `params` included."""
    lines = [f"{key}={value}" for key, value in (base.hydra.sweeper.get("params") or {}).items()]
    lines += base.hydra.overrides.task
    return {o.key_or_group: o for o in OverridesParser.create().parse_overrides(lines)}


def _identity(command: Command, parsed: dict[str, Override]) -> dict[str, str]:
    return {
        key: str(override.input_line).partition("=")[2]
        for key, override in parsed.items()
        if key not in command.keys
        or command.keys[key].group not in CIRCUMSTANCES
        or override.is_sweep_override()
    }


def _workers(hydra: DictConfig, swept: Sequence[Override]) -> tuple[int, bool]:
    """How many points share a machine, and whether the user chose that number."""
    if "n_trials" in hydra.sweeper:
        batch = hydra.sweeper.get("n_jobs", 1)
    else:
        for override in swept:
            if not override.is_discrete_sweep():
                raise InputError(f"{override.input_line} needs hydra/sweeper=optuna")
        batch = math.prod(len(list(override.sweep_string_iterator())) for override in swept)
        if not batch:
            raise InputError("the sweep has no points: one of its ranges is empty")
    launcher = hydra.runtime.choices["hydra/launcher"]
    if launcher == "joblib" and hydra.launcher.n_jobs > 0:
        return min(batch, hydra.launcher.n_jobs), True
    if launcher in ("joblib", "submitit_local"):
        return batch, False
    return 1, False


def _explain_lost_worker(error: Exception) -> None:
    """Points catch their own errors, so one from a launcher means that a process died."""
    if type(error).__module__.startswith(("joblib", "submitit")) and not explain(error):
        cause = " ".join(str(error).split()[:60])
        again = "Finished points are kept: run the same command again."
        raise OSError(f"the launcher lost a point: {cause} {again}") from None


def _remove_other_points(out: Path, outcomes: Sequence[Outcome]) -> None:
    current = {out / outcome.folder for outcome in outcomes if outcome.folder}
    for point in set(out.glob(f"{POINTS}/*")) - current:
        discard(point)


def _rank(outcomes: list[Outcome], keys: list[str], ranking: Ranking, out: Path) -> Metrics:
    finished = [outcome for outcome in outcomes if outcome.error is None]
    metric, maximise = criterion(finished[0].metrics if finished else {}, ranking)
    names = [
        n for o in finished for n, value in o.metrics.items() if isinstance(value, int | float)
    ]
    if finished and metric not in names:
        logger.warning("no point has a metric '%s'.%s", metric, suggestion(metric, names))
    outcomes.sort(key=lambda o: (o.error is not None, loss(o.metrics, metric, maximise)))
    columns = [name for name in dict.fromkeys([metric, *names]) if name not in keys]
    rows = [
        {
            "rank": None if outcome.error else rank,
            "point": outcome.folder,
            **{key: outcome.values.get(key) for key in keys},
            **{name: outcome.metrics.get(name) for name in columns},
            "error": outcome.error,
        }
        for rank, outcome in enumerate(outcomes, 1)
    ]
    with open(out / "summary.csv", "w", encoding="utf-8", errors="replace", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerows(map(safe_cell, row) for row in [rows[0], *(row.values() for row in rows)])
    listed = ["rank", *keys, metric, "seconds", "point", "error"]
    return {
        "command": "sweep",
        "metric": metric,
        "maximise": maximise,
        "keys": keys,
        "points": len(outcomes),
        "failed_points": len(outcomes) - len(finished),
        "status": 3 * any(outcome.status for outcome in outcomes) if finished else STOPPED,
        "ranking": [{name: row.get(name) for name in listed} for row in rows],
    }


def summary(metrics: Metrics) -> str:
    rows = metrics["ranking"][:_SHOWN_ROWS]
    names = [name for name in rows[0] if name not in ("point", "error")]
    table = [[*names, "point"]]
    for row in rows:
        last = f"failed: {row['error']}" if row["error"] else row["point"]
        table.append([*(shown(row[name]) for name in names), last])
    widths = [max(len(line[column]) for line in table) for column in range(len(names))]
    lines = ["  ".join([*map(str.ljust, line, widths), line[-1]]) for line in table]
    if hidden := metrics["points"] - len(rows):
        lines.append(f"and {hidden} more in summary.csv")
    if metrics["failed_points"]:
        lines.append(f"{metrics['failed_points']} of {metrics['points']} points failed")
    return "\n".join(lines)
