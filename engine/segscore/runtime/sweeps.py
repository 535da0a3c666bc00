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
from segscore.formats.tables import safe_cell
from segscore.runtime.folders import Folder, discard, run_folder
from segscore.runtime.messages import REFUSED, STOPPED, explain
from segscore.runtime.options.arguments import FOLDERS, escaped, quoted
from segscore.runtime.options.commands import CIRCUMSTANCES, Command
from segscore.runtime.options.composition import PRIMARY, Composition, check_keys, refusing
from segscore.runtime.options.config import Config, as_yaml
from segscore.runtime.points import POINTS, Outcome, Point, criterion, format_value, loss
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Ranking

logger = logging.getLogger(__name__)

_OUTPUTS = ("summary.csv", "multirun.yaml", "optimization_results.yaml", ".submitit")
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
        return "".join(f"{key}: {as_yaml(value)}\n" for key, value in fields.items())


def run(line: Composition) -> Run:
    command, overrides = line.command, line.overrides
    with refusing(line.place):
        base = line.compose()
        words = [f"{k}={v}" for k, v in (base.hydra.sweeper.get("params") or {}).items()]
        words += OmegaConf.to_container(base.hydra.overrides.task)  # type: ignore[arg-type]
        parser = OverridesParser.create(line.hydra.config_loader)
        parsed = {override.key_or_group: override for override in parser.parse_overrides(words)}
        line.put_last(parsed)
        swept = {key: override for key, override in parsed.items() if override.is_sweep_override()}
        for key in swept.keys() & {"out", "overwrite", "metric", "maximise"}:
            raise InputError(f"{key} cannot be swept")
        if swept.keys() <= command.keys.keys():  # or a swept file may bring the rest
            check_keys(command, base, line.place)
            command.require([*swept, *(str(k) for k, v in base.items_ex(False) if v is not None)])
        own = {k: command.key(k).convert(base[k]) for k in ("overwrite", "metric", "maximise")}
        own |= {"out": command.key("out").convert(line.out(base, base.hydra)), "threads": 0}
        own["progress"] = True  # each point has its own say
        workers = _workers(base.hydra, list(swept.values()))
        if "minimize" not in str(base.hydra.sweeper.get("direction", "minimize")):
            raise InputError("hydra.sweeper.direction is not used: give maximise=true")
        if base.hydra.sweeper.get("sampler", {}).get("seed", 0) is None:
            overrides.append("hydra.sweeper.sampler.seed=0")  # or the same command could not resume
    ranking = Ranking(metric=own["metric"], maximise=own["maximise"])

    record = _identity(command, parsed, base)
    record |= {"hydra": line.settings, "presets": line.files, "config_dir": line.folder}
    config = _Sweep(command.name, own, stem=Path("outputs", "sweep").absolute(), record=record)
    with run_folder(config, _OUTPUTS, reuse=False) as folder:
        if folder.finished:
            return folder.finished
        point = Point(command.name, tuple(swept), ranking, folder, *workers)
        outcomes = _run_points(line, point, overrides, folder)
        current = {folder.path / outcome.folder for outcome in outcomes if outcome.folder}
        for other in set(folder.path.glob(f"{POINTS}/*")) - current if own["overwrite"] else ():
            discard(other)
        ranked = _rank(outcomes, list(swept), ranking, folder.staged)
        return folder.publish({"job": command.name, **ranked})


def _identity(command: Command, parsed: dict[str, Override], base: DictConfig) -> dict[str, Any]:
    """The resolved `overrides` say which sweep this is. To repeat it, add those `as_typed`."""
    overrides, as_typed = {}, {}
    for key in (key for key in parsed if key not in (*FOLDERS, "overwrite")):
        text = str(parsed[key].input_line).partition("=")[2]
        minor = key in command.keys and command.keys[key].group in CIRCUMSTANCES
        if not minor or parsed[key].is_sweep_override():
            node = OmegaConf.create({"line": f"={text}"}, parent=base)
            resolved = OmegaConf.select(node, "line", throw_on_resolution_failure=False)
            overrides[key] = resolved[1:] if resolved else text
        if escaped(overrides.get(key, "")) != text:
            as_typed[key] = text
    return {"overrides": overrides, "as_typed": as_typed}


def _workers(hydra: DictConfig, swept: list[Override]) -> tuple[int, bool]:
    """How many points share a machine, and whether the user chose that number."""
    if "n_trials" in hydra.sweeper:
        batch = hydra.sweeper.get("n_jobs", 1)
    else:
        batch = 1
        for override in swept:
            if not override.is_discrete_sweep():
                raise InputError(f"{override.input_line} needs hydra/sweeper=optuna")
            with refusing(override.input_line):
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
    with refusing():
        _launch(line, point, [*overrides, f"hydra.sweep.dir={quoted(str(folder.staged))}"])
    for subdir in folder.staged.glob("[!.]*/"):  # Hydra's, for points that wrote elsewhere
        shutil.rmtree(subdir)
    outcomes = [Outcome(**json.loads(p.read_text())) for p in folder.work.glob("*.outcome")]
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
    metric, maximise = criterion(finished[0].metrics if finished else {}, ranking)
    names = [n for o in finished for n, v in o.metrics.items() if isinstance(v, int | float)]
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
        table.append([*(format_value(row[name]) for name in names), last])
    widths = [max(len(line[column]) for line in table) for column in range(len(names))]
    lines = ["  ".join([*map(str.ljust, line, widths), line[-1]]) for line in table]
    if hidden := metrics["points"] - len(rows):
        lines.append(f"and {hidden} more in summary.csv")
    if metrics["failed_points"]:
        lines.append(f"{metrics['failed_points']} of {metrics['points']} points failed")
    return "\n".join(lines)
