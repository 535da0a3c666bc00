"""`segscore check`: how a job's inputs are read, and their every problem, before the job."""

import itertools
import os
from collections import Counter

from segscore.checking.job import JobCheck
from segscore.checking.problems import SEVERITIES, Problem
from segscore.errors import InputError, format_count
from segscore.formats import account
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs.listings import write_tsv
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run

_TABLE = "problems.tsv"
_SHOWN = 20  # of each kind, when the table has them all


def check(*, out: PathLike | None = None, **keys: Setting | Model | Lexicon) -> list[Problem]:
    """Return the problems of a job's inputs, gravest first, without running the job.

    Args:
        out: A folder for `problems.tsv`.
        **keys: Those of any job.
    """
    found = run(configure("check", out=out, **keys)).metrics["found"]
    return [Problem(*fields) for fields in found]


@account.keep_account()
def run(config: Config) -> Run:
    if not any(config[key.name] for key in config.command.input_keys):
        raise InputError(f"check needs an input. For example: check {config.command.example}")

    with run_folder(config, [_TABLE], reuse=False) as folder:
        if folder.finished:
            return folder.finished
        job = JobCheck(config)
        job.run()
        problems = job.problems.sort()
        write_tsv(folder.staged / _TABLE, Problem._fields, problems)
        counts = Counter(problem.severity for problem in problems)
        kept = account.current()
        return folder.publish(
            {
                **job.facts,
                **{f"{severity}s": counts[severity] for severity in SEVERITIES},
                "status": 2 if counts["error"] else 3 if counts["warning"] else 0,
                "table": _TABLE if config["out"] or config.stem else None,
                "found": problems,
                "read": kept.lines() if kept else [],
            }
        )


def summary(metrics: Metrics) -> str:
    here = os.path.join(os.getcwd(), "")
    lines = ["read as:"] * bool(metrics["read"])
    lines += [f"  {line.removeprefix(here)}" for line in metrics["read"]]
    problems = (Problem(*fields) for fields in metrics["found"])
    for (severity, kind), group in itertools.groupby(problems, lambda problem: problem[:2]):
        details = [problem.detail for problem in group]
        shown = details[:_SHOWN] if metrics["table"] else details
        lines += [f"{severity}: {kind} ({len(details)})", *(f"  {detail}" for detail in shown)]
        if len(shown) < len(details):
            lines.append(f"  and {len(details) - len(shown)} more in {_TABLE}")
    if metrics.get("utterances"):
        lines.append(
            f"{format_count(metrics['utterances'], 'utterance')}, "
            f"{format_count(metrics['speakers'], 'speaker')}, "
            f"{metrics['audio_seconds'] / 60:.1f} min of usable audio"
        )
    counts = ", ".join(format_count(metrics[f"{severity}s"], severity) for severity in SEVERITIES)
    return "\n".join([*lines, counts if metrics["found"] else "no problems found"])
