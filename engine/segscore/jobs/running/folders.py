"""Run folders: whose they are, one writer at a time, and results that appear whole or not at all.

    out/config.yaml
    out/.segscore/job.json              the command, its settings and the digests of its inputs
    out/.segscore/lock                  held by the writer; the system frees it if that dies
    out/.segscore/FINGERPRINT/work/     checkpoints, kept from one attempt to the next
    out/.segscore/FINGERPRINT/staged/   results, moved into `out` once all are written
    out/metrics.json                    moved last, so it is there only if everything else is

Scratch paths hold the fingerprint so that a shard which outlives its job cannot touch another's.
"""

import contextlib
import hashlib
import json
import logging
import math
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from segscore.errors import InputError
from segscore.jobs.options.config import Config
from segscore.jobs.running.resources import bounded_threads
from segscore.jobs.running.runs import Metrics, Run

logger = logging.getLogger(__name__)

_STATE = ".segscore"
_CONFIG, _METRICS = "config.yaml", "metrics.json"

Digests = Mapping[str, str | None]


@dataclass(frozen=True)
class Folder:
    """Where a job works. `work` and `staged` hold whatever an interrupted attempt left."""

    path: Path
    work: Path
    staged: Path


def run_in_folder(
    config: Config,
    compute: Callable[[Folder], Metrics],
    outputs: Sequence[str],
    digests: Callable[[], Digests] = dict,
    *,
    reuse: bool = True,
) -> Run:
    """Claim the job's folder, call `compute` there unless it has finished already, and publish.

    `compute` writes any of `outputs` (files or folders) in `Folder.staged`. `digests` gives a
    digest of each input's content, by key; it is not called for a temporary folder. With
    `reuse=False` a finished run of the same job is done again.
    """
    if config["out"] is None and config.stem is None:
        return _run_in_temporary_folder(config, compute)
    job = {"command": config.name, "version": version("segscore"), **config.settings}
    job |= {f"contents of {key}": digest for key, digest in digests().items()}
    job = json.loads(json.dumps(job))
    path = config["out"] or Path(f"{config.stem}-{fingerprint(job)[:8]}")
    config = config.replace(out=path)
    scratch = path / _STATE / fingerprint(job)[:16]
    folder = Folder(path, scratch / "work", scratch / "staged")
    with _locked(path, config.patient):
        claim = _read_claim(path)
        same = claim.get("job") == job
        if same and reuse and not config["overwrite"] and _is_finished(path, claim):
            logger.info("%s holds this job's results already; overwrite=true computes again", path)
        else:
            _refuse_others(path, claim, job, outputs, config["overwrite"])
            if same and folder.staged.exists() and not (path / _METRICS).exists():
                logger.info("resuming in %s", path)
            else:
                _clear(path, claim)
            _attempt(config, compute, folder, {"job": job, "outputs": list(outputs)})
        _clear_scratch(path)
        return Run(path, json.loads((path / _METRICS).read_text("utf-8")))


def _run_in_temporary_folder(config: Config, compute: Callable[[Folder], Metrics]) -> Run:
    path = Path(tempfile.mkdtemp(prefix="segscore-"))
    try:
        folder = Folder(path, path / _STATE, path)
        folder.work.mkdir()
        (path / _CONFIG).write_text(config.as_yaml(), "utf-8")
        _compute(config, compute, folder)
        shutil.rmtree(folder.work)
    except BaseException:
        shutil.rmtree(path, ignore_errors=True)
        raise
    return Run(path, json.loads((path / _METRICS).read_text("utf-8")), temporary=True)


def _attempt(
    config: Config, compute: Callable[[Folder], Metrics], folder: Folder, claim: dict[str, Any]
) -> None:
    resumed = folder.staged.exists()
    write_atomically(folder.path / _STATE / "job.json", json.dumps(claim))
    write_atomically(folder.path / _CONFIG, config.as_yaml(), folder.path / _STATE)
    folder.work.mkdir(parents=True, exist_ok=True)
    folder.staged.mkdir(exist_ok=True)
    if not (folder.staged / _METRICS).exists():
        try:
            _compute(config, compute, folder)
        except InputError:
            if not resumed:  # a refused job must not stand in the way of the corrected one
                _clear(folder.path, claim)
            raise
    # From here on an interrupted attempt only has to finish moving files.
    for staged in sorted(folder.staged.iterdir()):
        if staged.name != _METRICS:
            _sync(staged)
            staged.replace(folder.path / staged.name)
    written = [name for name in claim["outputs"] if (folder.path / name).exists()]
    write_atomically(folder.path / _STATE / "job.json", json.dumps({**claim, "written": written}))
    (folder.staged / _METRICS).replace(folder.path / _METRICS)


def _compute(config: Config, compute: Callable[[Folder], Metrics], folder: Folder) -> None:
    started = time.perf_counter()
    with bounded_threads(config["threads"]):
        metrics = {"command": config.name, **compute(folder)}
    metrics.setdefault("seconds", round(time.perf_counter() - started, 3))
    text = json.dumps(_finite(metrics), indent=2, ensure_ascii=False)
    write_atomically(folder.staged / _METRICS, text + "\n", folder.work)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def _locked(path: Path, patient: bool) -> Iterator[None]:
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    lock = FileLock(path / _STATE / "lock", timeout=-1 if patient else 0)
    try:
        (path / _STATE).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError("another process is writing this folder", path) from None
    except (FileExistsError, NotADirectoryError):
        raise InputError("out must be a folder, but this is a file", path) from None
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}", path) from None
    try:
        yield
    finally:
        unclaimed = not (path / _STATE / "job.json").exists() and not patient
        if unclaimed:
            shutil.rmtree(path / _STATE, ignore_errors=True)
        lock.release()
        with contextlib.suppress(OSError):
            for folder in created if unclaimed else ():
                folder.rmdir()


def _read_claim(path: Path) -> dict[str, Any]:
    try:
        claim = json.loads((path / _STATE / "job.json").read_text("utf-8"))
        return {**claim, "job": dict(claim["job"]), "outputs": list(claim["outputs"])}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def _is_finished(path: Path, claim: dict[str, Any]) -> bool:
    names = claim.get("written")
    return names is not None and all((path / name).exists() for name in (*names, _METRICS))


def _refuse_others(
    path: Path, claim: dict[str, Any], job: dict[str, Any], outputs: Sequence[str], overwrite: bool
) -> None:
    if claim and claim["job"] != job and not overwrite:
        raise InputError(
            f"this folder belongs to another job ({_difference(claim['job'], job)}). "
            "Choose another out, or replace that job's results with overwrite=true.",
            path,
        )
    own = {_CONFIG, _METRICS, *claim["outputs"]} if claim else set()
    for name in (*outputs, _METRICS, _CONFIG):
        if name not in own and os.path.lexists(path / name):
            cause = f"'{name}' is here already, and this job did not write it. Choose another out."
            raise InputError(cause, path)


def _difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    if theirs.get("command") != ours["command"]:
        return f"a run of {theirs.get('command')}"
    key = next(key for key in (*ours, *theirs) if theirs.get(key, ...) != ours.get(key, ...))
    if key.startswith("contents of"):
        return f"the {key} differ"
    return f"its {key} was {json.dumps(theirs.get(key))}, not {json.dumps(ours.get(key))}"


def discard(path: Path) -> None:
    """Delete the job in `path`, if there is one, and then the folder if nothing else is in it."""
    if claim := _read_claim(path):
        with _locked(path, patient=False):
            _clear(path, claim)
        with contextlib.suppress(OSError):
            path.rmdir()


def _clear(path: Path, claim: dict[str, Any]) -> None:
    """Delete what the job in `claim` wrote, and nothing else."""
    _clear_scratch(path)
    # The names come from a file that anyone may have edited: take only entries of this folder.
    entries = {entry.name: entry for entry in path.iterdir() if entry.name != _STATE}
    for name in (_METRICS, *claim["outputs"], _CONFIG) if claim else ():
        if entry := entries.pop(name, None):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink()
    (path / _STATE / "job.json").unlink(missing_ok=True)


def _clear_scratch(path: Path) -> None:
    for scratch in [entry for entry in (path / _STATE).iterdir() if entry.is_dir()]:
        # Renamed first, so that half-deleted checkpoints are never resumed from.
        shutil.rmtree(scratch.rename(scratch.with_name(uuid.uuid4().hex)), ignore_errors=True)


def _sync(path: Path) -> None:
    if path.is_file():
        with open(path, "r+b") as file:
            os.fsync(file.fileno())


def write_atomically(path: Path, text: str, scratch: Path | None = None) -> None:
    """A reader sees the old file or the new one. `scratch` is a folder on the same disk."""
    partial = (scratch or path.parent) / f".{path.name}.partial"
    partial.write_text(text, "utf-8", errors="backslashreplace")
    _sync(partial)
    partial.replace(path)


def fingerprint(value: Any) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
