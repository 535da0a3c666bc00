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
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from segscore.errors import InputError
from segscore.formats import account
from segscore.formats.progress import progress_shown
from segscore.formats.writing import sync, write_atomically
from segscore.runtime import claims
from segscore.runtime.claims import CONFIG, METRICS, STATE
from segscore.runtime.executor import Executor
from segscore.runtime.options.config import Config
from segscore.runtime.resources import limit_threads, own_runtime
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

Digests = Iterable[tuple[str, str | None]]  # an input's key, and a digest of its content


@dataclass
class Folder:
    """Where a job works. `work` and `staged` hold whatever an interrupted attempt left."""

    config: Config
    path: Path
    work: Path
    staged: Path
    claim: claims.Claim | None = None  # a temporary folder has none
    finished: Run | None = None  # set if there is nothing left to do
    started: float = field(default_factory=time.perf_counter)

    def executor(self, name: str = "", sharded: bool = True) -> Executor:
        """For one `map` of this job, with its journals in `work/name`."""
        runtime, sharding = self.config.pick(Runtime), self.config.pick(Sharding)
        if not sharded:
            runtime, sharding = own_runtime(runtime, sharding), Sharding()
        return Executor(self.work / name, runtime, sharding)

    def publish(self, metrics: Metrics) -> Run:
        """End the job: write `metrics.json`, and move all that is staged into place."""
        metrics = {"command": self.config.name, **metrics}
        metrics.setdefault("seconds", round(time.perf_counter() - self.started, 3))
        if kept := account.current():
            lines = "".join(f"{line}\n" for line in kept.lines())
            write_atomically(self.staged / account.ACCOUNT, lines, self.work)
        text = json.dumps(_finite(metrics), indent=2, ensure_ascii=False)
        write_atomically(self.staged / METRICS, text + "\n", self.work)
        return self._move_staged()

    def _move_staged(self) -> Run:
        """It may be interrupted, and done again."""
        if self.claim:
            for staged in sorted(set(self.staged.iterdir()) - {self.staged / METRICS}):
                sync(staged)
                staged.replace(self.path / staged.name)
            written = [name for name in self.claim["outputs"] if (self.path / name).exists()]
            claims.write_claim(self.path, {**self.claim, "written": written})
            (self.staged / METRICS).replace(self.path / METRICS)
        return _open_run(self.path, temporary=not self.claim)


@contextlib.contextmanager
def run_folder(
    config: Config, outputs: Sequence[str], digests: Digests = (), *, reuse: bool = True
) -> Iterator[Folder]:
    """Claim the job's folder. Unless that is `finished`, stage any of `outputs`, then `publish`.

    `digests` may be a generator: a temporary folder does not ask for them. With `reuse=False` a
    finished run of the same job is done again.
    """
    bars = progress_shown(config["progress"])
    if config["out"] is None and config.stem is None:
        with _temporary(config) as folder, limit_threads(config["threads"]), bars:
            yield folder
        return
    outputs = [*outputs, account.ACCOUNT] if account.current() else outputs
    job = {"command": config.name, **config.settings}
    job = json.loads(json.dumps(job | {f"contents of {key}": digest for key, digest in digests}))
    path = config["out"] or Path(f"{config.stem}-{fingerprint(claims.named_by(job, config))[:8]}")
    with _lock_folder(path, config.patient):
        folder, resumed = _claim(config.replace(out=path), job, outputs, reuse)
        try:
            with limit_threads(0 if folder.finished else config["threads"]), bars:
                yield folder
        except InputError:
            if folder.claim and not resumed:  # it must not stand in the corrected job's way
                claims.withdraw(path, folder.claim)
            raise
        claims.clear_scratch(path)


def _claim(
    config: Config, job: dict[str, Any], outputs: Sequence[str], reuse: bool
) -> tuple[Folder, bool]:
    """The job's folder, ready for work, and whether an earlier attempt began it."""
    path = config["out"]
    earlier = claims.read_claim(path)
    if same := claims.is_same_job(earlier, job, config):
        job = earlier["job"]
    scratch = path / STATE / fingerprint(job)[:16]
    work, staged = scratch / "work", scratch / "staged"
    if same and reuse and not config["overwrite"] and claims.is_finished(path, earlier):
        logger.info("%s holds this job's results already; overwrite=true computes again", path)
        return Folder(config, path, work, staged, finished=_open_run(path)), True
    claims.refuse_others(path, earlier, job, outputs, config)
    if resumed := same and staged.exists() and not (path / METRICS).exists():
        logger.info("resuming in %s", path)
    else:
        claims.set_aside(path, earlier)
    claims.write_claim(path, claim := {"job": job, "outputs": list(outputs)})
    write_atomically(path / CONFIG, config.as_yaml(), path / STATE)
    work.mkdir(parents=True, exist_ok=True)
    staged.mkdir(exist_ok=True)
    folder = Folder(config, path, work, staged, claim)
    if (staged / METRICS).exists():
        folder.finished = folder._move_staged()
    return folder, resumed


@contextlib.contextmanager
def _temporary(config: Config) -> Iterator[Folder]:
    path = Path(tempfile.mkdtemp(prefix="segscore-"))
    try:
        (path / STATE).mkdir()
        (path / CONFIG).write_text(config.as_yaml(), "utf-8")
        yield Folder(config, path, path / STATE, path)
        shutil.rmtree(path / STATE)
    except BaseException:
        shutil.rmtree(path, ignore_errors=True)
        raise


def _open_run(path: Path, temporary: bool = False) -> Run:
    return Run(path, json.loads((path / METRICS).read_text("utf-8")), temporary)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def _lock_folder(path: Path, patient: bool) -> Iterator[None]:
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
        with _lock_folder(path, patient=False):
            claims.clear_scratch(path)
            claims.withdraw(path, claim)
        with contextlib.suppress(OSError):
            path.rmdir()


def fingerprint(value: Any) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
