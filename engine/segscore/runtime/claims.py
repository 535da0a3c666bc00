"""Whose a run folder is: the record in `.segscore/job.json`, and which files that job may replace.

A claim holds `format_version`, the `job` (command, settings and digests of inputs), the names of
its possible `outputs`, and once it has finished, the names of those `written`.
"""

import json
import os
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats.writing import write_atomically
from segscore.runtime.options.config import Config

# Of the claim, and of all that a job keeps in order to resume: journals and training's steps.
FORMAT_VERSION = 1
STATE = ".segscore"
CONFIG, METRICS, PAGE = "config.yaml", "metrics.json", "report.html"
_CLAIM, _ASIDE = "job.json", "replaced"
_WHOLE_FOLDERS = ("model", "init", "distances")  # inputs that are another job's results
_FIRST_DEFAULTS = {"lm_weight": 10.0, "insertion_penalty": 0.0, "beam": 130.0}
_CTC_KEYS = ("score_shift_ms", "hotword_weight", "oov_penalty")
_LATER_KEYS = (
    *_CTC_KEYS, "lm_order", "max_active", "segments", "epochs", "encoder", "layer", "feedback",
    "within", "dialect", "guess", "transcripts", "subtitles",
)  # fmt: skip

Claim = dict[str, Any]


def is_claimed(path: Path) -> bool:
    return (path / STATE / _CLAIM).exists()


def write_claim(path: Path, claim: Claim) -> None:
    write_atomically(path / STATE / _CLAIM, json.dumps({**claim, "format_version": FORMAT_VERSION}))


def read_claim(path: Path) -> Claim:
    """Empty if no job has the folder, or if its record is damaged."""
    try:
        claim = json.loads((path / STATE / _CLAIM).read_text("utf-8"))
        newer = (version := claim.get("format_version", 1)) > FORMAT_VERSION
        names = ("outputs", "written") if "written" in claim else ("outputs",)
        claim = {"job": dict(claim["job"])} | {name: list(map(str, claim[name])) for name in names}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    if newer:
        cause = f"the run has format version {version}, but this segscore reads up to"
        raise InputError(f"{cause} {FORMAT_VERSION}. Upgrade segscore.", path)
    claim["job"].pop("version", None)  # the package's, which does not make it another job
    return claim


def is_same_job(claim: Claim, job: dict[str, Any], config: Config) -> bool:
    """A key that the claim's release did not have counts as left at its default."""
    if claim and "max_active" in job and "max_active" not in claim["job"]:
        # That release had one default for every model, where this one leaves the choice to it.
        job = job | {name: v for name, v in _FIRST_DEFAULTS.items() if job[name] is None}
    if claim and "segments" in job and "segments" not in claim["job"]:
        job = job | {"discriminative": 3} if job["discriminative"] is None else job
    defaults = {name: key.default for name, key in config.command.keys.items() if name in job}
    return bool(claim) and defaults | claim["job"] == job


def named_by(job: dict[str, Any], config: Config) -> dict[str, Any]:
    """What names a job's default folder. A new key at its default renames none."""
    keys = config.command.keys
    return {k: v for k, v in job.items() if k not in _LATER_KEYS or v != keys[k].default}


def is_finished(path: Path, claim: Claim) -> bool:
    names = claim.get("written")
    return names is not None and all((path / name).exists() for name in (*names, METRICS))


def refuse_others(
    path: Path, claim: Claim, job: dict[str, Any], outputs: Sequence[str], config: Config
) -> None:
    """Refuse a job that would replace its own inputs, a user's file, or unasked, another job."""
    own = _owned(path, claim)
    for key in config.command.input_keys:
        source = config.values.get(key.name)  # a sweep has no inputs of its own
        if own and isinstance(source, Path) and source.is_absolute():
            source = source.resolve()
            whole = key.field in _WHOLE_FOLDERS and source == path.resolve()
            if whole or any(source.is_relative_to(path.resolve() / entry.name) for entry in own):
                cause = f"{key.name}= is among the results here, which this job would replace"
                raise InputError(f"{cause}. Choose another out.", path)
    if claim and claim["job"] != job and not config["overwrite"]:
        raise InputError(
            f"this folder belongs to another job ({_difference(claim['job'], job)}). "
            "Choose another out, or replace that job's results with overwrite=true.",
            path,
        )
    for name in (*outputs, METRICS, CONFIG):
        if path / name not in own and os.path.lexists(path / name):
            cause = f"'{name}' is here already, and this job did not write it. Choose another out."
            raise InputError(cause, path)


def set_aside(path: Path, claim: Claim) -> None:
    """Move the results of the job in `claim` out of the way, until `clear_scratch` deletes them."""
    clear_scratch(path)
    (aside := path / STATE / _ASIDE).mkdir()
    for entry in _owned(path, claim):
        entry.rename(aside / entry.name)
    if is_claimed(path):
        (path / STATE / _CLAIM).rename(aside / _CLAIM)


def withdraw(path: Path, claim: Claim) -> None:
    """Delete what the job in `claim` wrote, and put back what was set aside for it."""
    for entry in _owned(path, claim):
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    (path / STATE / _CLAIM).unlink(missing_ok=True)
    earlier = (path / STATE / _ASIDE).glob("*")
    for entry in sorted(earlier, key=lambda entry: (entry.name == METRICS, entry.name != _CLAIM)):
        entry.rename((path / STATE if entry.name == _CLAIM else path) / entry.name)
    clear_scratch(path)


def clear_scratch(path: Path) -> None:
    for scratch in [entry for entry in (path / STATE).iterdir() if entry.is_dir()]:
        # Renamed first, so that half-deleted checkpoints are never resumed from.
        shutil.rmtree(scratch.rename(scratch.with_name(uuid.uuid4().hex)), ignore_errors=True)


def _owned(path: Path, claim: Claim) -> list[Path]:
    """What is here of the job's files and of its report, `metrics.json` first."""
    if not claim:
        return []
    # The names come from a file that anyone may have edited: take only entries of this folder.
    present = set(os.listdir(path)) - {STATE}
    results = claim["written" if "written" in claim else "outputs"]
    names = dict.fromkeys([METRICS, *results, PAGE, CONFIG])
    return [path / name for name in names if name in present]


def _difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    if theirs.get("command") != ours["command"]:
        return f"a run of {theirs.get('command')}"
    key = next(key for key in (*ours, *theirs) if theirs.get(key, ...) != ours.get(key, ...))
    if key.startswith("contents of"):
        return f"the {key} differ"
    return f"its {key} was {json.dumps(theirs.get(key))}, not {json.dumps(ours.get(key))}"
