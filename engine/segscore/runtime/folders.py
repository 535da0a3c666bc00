"""Run folders: one writer at a time, and results that appear whole or not at all.

    out/config.yaml
    out/.segscore/job.json              the command, its settings and the digests of its inputs
    out/.segscore/lock                  held by the writer; the system frees it if that dies
    out/.segscore/FINGERPRINT/work/     checkpoints, kept from one attempt to the next
    out/.segscore/FINGERPRINT/staged/   results, moved into `out` once all are written
    out/.segscore/replaced/             an earlier job's results, until this one has finished
    out/metrics.json                    moved last, so it is there only if everything else is

Scratch paths hold the fingerprint so that a shard which outlives its job cannot touch another's.
"""

import contextlib
import hashlib
import json
import logging
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from segscore.errors import InputError
from segscore.formats.writing import sync, write_atomically
from segscore.runtime import claims
from segscore.runtime.claims import CONFIG, METRICS, STATE
from segscore.runtime.options.config import Config
from segscore.runtime.resources import bounded_threads
from segscore.runtime.runs import Metrics, Run

logger = logging.getLogger(__name__)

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
    job = {"command": config.name, **config.settings}
    job |= {f"contents of {key}": digest for key, digest in digests().items()}
    job = json.loads(json.dumps(job))
    path = config["out"] or Path(f"{config.stem}-{fingerprint(job)[:8]}")
    config = config.replace(out=path)
    with _locked(path, config.patient):
        claim = claims.read_claim(path)
        if same := claims.is_same_job(claim, job, config):
            job = claim["job"]
        scratch = path / STATE / fingerprint(job)[:16]
        folder = Folder(path, scratch / "work", scratch / "staged")
        if same and reuse and not config["overwrite"] and claims.is_finished(path, claim):
            logger.info("%s holds this job's results already; overwrite=true computes again", path)
        else:
            claims.refuse_others(path, claim, job, outputs, config)
            if same and folder.staged.exists() and not (path / METRICS).exists():
                logger.info("resuming in %s", path)
            else:
                claims.set_aside(path, claim)
            _attempt(config, compute, folder, {"job": job, "outputs": list(outputs)})
        claims.clear_scratch(path)
        return Run(path, json.loads((path / METRICS).read_text("utf-8")))


def _run_in_temporary_folder(config: Config, compute: Callable[[Folder], Metrics]) -> Run:
    path = Path(tempfile.mkdtemp(prefix="segscore-"))
    try:
        folder = Folder(path, path / STATE, path)
        folder.work.mkdir()
        (path / CONFIG).write_text(config.as_yaml(), "utf-8")
        _compute(config, compute, folder)
        shutil.rmtree(folder.work)
    except BaseException:
        shutil.rmtree(path, ignore_errors=True)
        raise
    return Run(path, json.loads((path / METRICS).read_text("utf-8")), temporary=True)


def _attempt(
    config: Config, compute: Callable[[Folder], Metrics], folder: Folder, claim: dict[str, Any]
) -> None:
    resumed = folder.staged.exists()
    claims.write_claim(folder.path, claim)
    write_atomically(folder.path / CONFIG, config.as_yaml(), folder.path / STATE)
    folder.work.mkdir(parents=True, exist_ok=True)
    folder.staged.mkdir(exist_ok=True)
    if not (folder.staged / METRICS).exists():
        try:
            _compute(config, compute, folder)
        except InputError:
            if not resumed:  # a refused job must not stand in the way of the corrected one
                claims.withdraw(folder.path, claim)
            raise
    # From here on an interrupted attempt only has to finish moving files.
    for staged in sorted(folder.staged.iterdir()):
        if staged.name != METRICS:
            sync(staged)
            staged.replace(folder.path / staged.name)
    written = [name for name in claim["outputs"] if (folder.path / name).exists()]
    claims.write_claim(folder.path, {**claim, "written": written})
    (folder.staged / METRICS).replace(folder.path / METRICS)


def _compute(config: Config, compute: Callable[[Folder], Metrics], folder: Folder) -> None:
    started = time.perf_counter()
    with bounded_threads(config["threads"]):
        metrics = {"command": config.name, **compute(folder)}
    metrics.setdefault("seconds", round(time.perf_counter() - started, 3))
    text = json.dumps(_finite(metrics), indent=2, ensure_ascii=False)
    write_atomically(folder.staged / METRICS, text + "\n", folder.work)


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
    lock = FileLock(path / STATE / "lock", timeout=-1 if patient else 0)
    try:
        (path / STATE).mkdir(parents=True, exist_ok=True)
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
        unclaimed = not claims.is_claimed(path) and not patient
        if unclaimed:
            shutil.rmtree(path / STATE, ignore_errors=True)
        lock.release()
        with contextlib.suppress(OSError):
            for folder in created if unclaimed else ():
                folder.rmdir()


def discard(path: Path) -> None:
    """Delete the job in `path`, if there is one, and then the folder if nothing else is in it."""
    if claim := claims.read_claim(path):
        with _locked(path, patient=False):
            claims.clear_scratch(path)
            claims.withdraw(path, claim)
        with contextlib.suppress(OSError):
            path.rmdir()


def fingerprint(value: Any) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
