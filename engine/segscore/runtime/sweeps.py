"""`-m`: a job at each point that Hydra's sweeper picks, and one ranked table of them."""

import csv
import json
import logging
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from segscore.errors import InputError, suggestion
from segscore.formats.tables import escape_cell
from segscore.runtime.discarding import discard
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.messages import INCOMPLETE, REFUSED, STOPPED, explain
from segscore.runtime.options.arguments import FOLDERS
from segscore.runtime.options.commands import CIRCUMSTANCES, Command
from segscore.runtime.options.composition import Composition, check_keys, refuse_errors
from segscore.runtime.options.config import Config, format_yaml
from segscore.runtime.options.quoting import escape, quote
from segscore.runtime.options.sources import PRIMARY
from segscore.runtime.points import (
    POINTS,
    Outcome,
    Point,
    choose_metric,
    format_value,
    measure_loss,
)
from segscore.runtime.runs import Metrics, Run
from segscore.runtime.slurm import require_one_line
from segscore.settings.jobs import Ranking

logger = logging.getLogger(__name__)

_OUTPUTS = ("summary.csv", "multirun.yaml", "optimization_results.yaml", ".submitit")
_OWN_KEYS = ("overwrite", "metric", "maximise")  # with `out`, those of the sweep as a whole
_SHOWN_ROWS = 50


@dataclass(frozen=True, kw_only=True)
class _Sweep(Config):
    """A sweep, as its folder sees it. Each point's own folder knows the inputs' contents."""

    record: dict[str, Any]  # what `Composition` repeats it from

    @property
    def settings(self) -> dict[str, Any]:
        return {"command": f"{self.name} -m", **self.record["overrides"]}

    def as_yaml(self) -> str:
        fields = {"command": "sweep", "job": self.name, **self.record}
        return "".join(f"{key}: {format_yaml(value)}\n" for key, value in fields.items())


def run_sweep(line: Composition) -> Run:
    """Run every point of a command line, and publish their ranking."""
    command = line.command
    overrides = line.overrides
    with refuse_errors(line.preset):
        base = line.compose()
        parsed = _parse_overrides(line, base)
        line.store_primary(parsed)
        swept = {key: override for key, override in parsed.items() if override.is_sweep_override()}
        _check_sweep(line, base, list(swept))
        own = {key: command.key(key).convert(base[key]) for key in _OWN_KEYS}
        own["out"] = command.key("out").convert(line.choose_out(base, base.hydra))
        own |= {"threads": 0, "progress": True}  # each point has its own
        workers = _count_workers(base.hydra, list(swept.values()))
        if base.hydra.sweeper.get("sampler", {}).get("seed", 0) is None:
            overrides.append("hydra.sweeper.sampler.seed=0")  # or the same command could not resume
    ranking = Ranking(metric=own["metric"], maximise=own["maximise"])

    record = _record_overrides(command, parsed, base)
    record |= {"hydra": line.settings, "presets": line.files, "config_dir": line.config_dir}
    config = _Sweep(command.name, own, stem=Path("outputs", "sweep").absolute(), record=record)
    with run_folder(config, _OUTPUTS, reuse=False) as folder:
        if folder.finished:
            return folder.finished
        if base.hydra.runtime.choices["hydra/launcher"] == "submitit_slurm":
            require_one_line(folder.path)
        point = Point(command.name, tuple(swept), ranking, folder, *workers)
        outcomes = _run_points(line, point, overrides, folder)
        current = {folder.path / outcome.folder for outcome in outcomes if outcome.folder}
        for other in set(folder.path.glob(f"{POINTS}/*")) - current if own["overwrite"] else ():
            discard(other)
        ranked = _rank(outcomes, list(swept), ranking, folder.staged)
        return folder.publish({"job": command.name, **ranked})


def _parse_overrides(line: Composition, base: DictConfig) -> dict[str, Override]:
    """Return the sweeper's parameters and the typed overrides, by key."""
    words = [f"{key}={text}" for key, text in (base.hydra.sweeper.get("params") or {}).items()]
    words += OmegaConf.to_container(base.hydra.overrides.task)  # type: ignore[arg-type]
    parser = OverridesParser.create(line.hydra.config_loader)
    return {override.key_or_group: override for override in parser.parse_overrides(words)}


def _check_sweep(line: Composition, base: DictConfig, swept: list[str]) -> None:
    for key in swept:
        if key in ("out", *_OWN_KEYS):
            raise InputError(f"{key} cannot be swept")
    if all(key in line.command.keys for key in swept):  # or a swept file may bring the rest
        check_keys(line.command, base, line.preset)
        given = [str(key) for key, value in base.items_ex(resolve=False) if value is not None]
        line.command.require(swept + given)
    if "minimize" not in str(base.hydra.sweeper.get("direction", "minimize")):
        raise InputError("hydra.sweeper.direction is not used: give maximise=true")


def _record_overrides(
    command: Command, parsed: dict[str, Override], base: DictConfig
) -> dict[str, Any]:
    """Return the resolved `overrides`, which identify the sweep, and those `as_typed`."""
    overrides = {}
    as_typed = {}  # where they differ, to repeat the sweep
    for key in (key for key in parsed if key not in (*FOLDERS, "overwrite")):
        text = str(parsed[key].input_line).partition("=")[2]
        minor = key in command.keys and command.keys[key].group in CIRCUMSTANCES
        if not minor or parsed[key].is_sweep_override():
            node = OmegaConf.create({"line": f"={text}"}, parent=base)
            resolved = OmegaConf.select(node, "line", throw_on_resolution_failure=False)
            overrides[key] = resolved[1:] if resolved else text
        if escape(overrides.get(key, "")) != text:
            as_typed[key] = text
    return {"overrides": overrides, "as_typed": as_typed}


def _count_workers(hydra: DictConfig, swept: list[Override]) -> tuple[int, bool]:
    """Count the points that share a machine, and tell whether the user chose that number."""
    if "n_trials" in hydra.sweeper:
        batch = hydra.sweeper.get("n_jobs", 1)
    else:
        batch = 1
        for override in swept:
            if not override.is_discrete_sweep():
                raise InputError(f"{override.input_line} needs hydra/sweeper=optuna")
            with refuse_errors(override.input_line):
                batch *= len(list(override.sweep_string_iterator()))
        if not batch:
            raise InputError("the sweep has no points: one of its ranges is empty")
    launcher = hydra.runtime.choices["hydra/launcher"]
    if launcher == "submitit_slurm" and not all(map(shutil.which, ("sbatch", "srun"))):
        raise InputError("hydra/launcher=submitit_slurm, but sbatch and srun are not on the PATH")
    if launcher == "joblib" and hydra.launcher.n_jobs > 0:
        return min(batch, hydra.launcher.n_jobs), True
    return batch if launcher in ("joblib", "submitit_local") else 1, False


def _run_points(
    line: Composition, point: Point, overrides: list[str], folder: Folder
) -> list[Outcome]:
    for stale in folder.work.glob("*.outcome"):
        stale.unlink()
    with refuse_errors():
        _launch(line, point, [*overrides, f"hydra.sweep.dir={quote(str(folder.staged))}"])
    for subdir in folder.staged.glob("[!.]*/"):  # Hydra's, for points that wrote elsewhere
        shutil.rmtree(subdir)
    outcomes = [Outcome(**json.loads(p.read_bytes())) for p in folder.work.glob("*.outcome")]
    outcomes.sort(key=lambda outcome: outcome.number)
    if all(outcome.status == REFUSED and not outcome.folder for outcome in outcomes):
        raise InputError(f"every point was refused. The first: {outcomes[0].error}")
    return outcomes


def _launch(line: Composition, point: Point, overrides: list[str]) -> None:
    try:
        line.hydra.multirun(PRIMARY, point, overrides, with_log_configuration=False)
    except Exception as error:  # points catch their own, so a launcher's means that a process died
        if not type(error).__module__.startswith(("joblib", "submitit")) or explain(error):
            raise
        cause = " ".join(str(error).split()[:60])
        again = "Finished points are kept: run the same command again."
        raise OSError(f"the launcher lost a point: {cause} {again}") from None


def _rank(outcomes: list[Outcome], keys: list[str], ranking: Ranking, out: Path) -> Metrics:
    finished = [outcome for outcome in outcomes if outcome.error is None]
    metric, maximise = choose_metric(finished[0].metrics if finished else {}, ranking)
    names = [n for o in finished for n, v in o.metrics.items() if isinstance(v, int | float)]
    if finished and metric not in names:
        logger.warning("no point has a metric '%s'.%s", metric, suggestion(metric, names))
    outcomes.sort(key=lambda o: (o.error is not None, measure_loss(o.metrics, metric, maximise)))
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
        table.writerows(map(escape_cell, row) for row in [rows[0], *(row.values() for row in rows)])
    status = INCOMPLETE if any(outcome.status for outcome in outcomes) else 0
    listed = ["rank", *keys, metric, "seconds", "point", "error"]
    return {
        "command": "sweep",
        "metric": metric,
        "maximise": maximise,
        "keys": keys,
        "points": len(outcomes),
        "failed_points": len(outcomes) - len(finished),
        "status": status if finished else STOPPED,
        "ranking": [{name: row.get(name) for name in listed} for row in rows],
    }


def format_ranking(metrics: Metrics) -> str:
    """Lay out the best points as a table for the screen."""
    rows = metrics["ranking"][:_SHOWN_ROWS]
    names = [name for name in rows[0] if name not in ("point", "error")]
    table = [[*names, "point"]]
    for row in rows:
        last = f"failed: {row['error']}" if row["error"] else row["point"]
        table.append([*(format_value(row[name]) for name in names), last])
    widths = [max(len(line[column]) for line in table) for column in range(len(names))]
    lines = ["  ".join([*map(str.ljust, line, widths), line[-1]]) for line in table]
    if hidden := metrics["points"] - len(rows):
        lines.append(f"and {hidden} more in summary.csv")
    if metrics["failed_points"]:
        lines.append(f"{metrics['failed_points']} of {metrics['points']} points failed")
    return "\n".join(lines)
