"""Run folders: one writer at a time, and results that appear whole or not at all.

    out/config.yaml
    out/.segscore/job.json              the claim: the job, and a checksum of each file it wrote
    out/.segscore/lock                  held by the writer; the system frees it if that dies
    out/.segscore/FINGERPRINT/work/     checkpoints, kept from one attempt to the next
    out/.segscore/FINGERPRINT/staged/   results, moved into `out` once all are written
    out/.segscore/edited/N/             edited results that `overwrite=true` took out of the way
    out/metrics.json                    moved last, so it is there only if everything else is

The fingerprint is that of the job and the code, so no attempt resumes from another version's
pieces, and a shard that outlives its job cannot touch another's. An earlier job's results and claim
stay in place until the new job has something to put there. A file is listed in the claim before it
is moved in, and until after it is deleted, so a job may be killed at any point.
"""

import contextlib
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

from segscore.errors import InputError
from segscore.formats import account
from segscore.formats.progress import show_progress
from segscore.formats.writing import PARTIAL, sync, write_atomically
from segscore.runtime import claims, ownership
from segscore.runtime.claims import CONFIG, METRICS, STATE, Claim, Job, fingerprint
from segscore.runtime.discarding import give_up, remove_results
from segscore.runtime.executor import Executor
from segscore.runtime.locks import lock_folder
from segscore.runtime.options.config import Config
from segscore.runtime.ownership import Survey
from segscore.runtime.resources import limit_threads, own_runtime
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime
from segscore.version import VERSION, digest_code

logger = logging.getLogger(__name__)

Digests = Iterable[tuple[str, str | None]]  # an input's key, and a digest of its content

_WHOLE_FOLDERS = ("model", "init", "distances")  # inputs that are another job's results
_OPEN: dict[Path, "Folder"] = {}  # those in which this process is running a job


@dataclass
class Folder:
    """Where a job works. `work` and `staged` hold whatever an interrupted attempt left.

    A job writes its results into `staged`. It may also run another job whose `out` is one of its
    own outputs, as `train` does with `out/test`; that run is then checked and replaced with it.
    """

    config: Config
    path: Path
    work: Path
    staged: Path
    claim: Claim | None = None  # a temporary folder has none
    earlier: Claim | None = None  # the claim that is on the disk, until this job's takes its place
    finished: Run | None = None  # set if there is nothing left to do
    keep_work: bool = False  # even if the job is refused
    started: float = field(default_factory=time.perf_counter)

    def executor(self, name: str = "", sharded: bool = True) -> Executor:
        """Make an executor for one `map` of this job, with its journals in `work/name`."""
        runtime = self.config.pick(Runtime)
        sharding = self.config.pick(Sharding)
        if not sharded:
            return Executor(self.work / name, own_runtime(runtime, sharding), Sharding())
        return Executor(self.work / name, runtime, sharding)

    def publish(self, metrics: Metrics) -> Run:
        """End the job: write `metrics` to `metrics.json`, and move what is staged into `out`."""
        metrics = {"command": self.config.name, "version": VERSION, **metrics}
        metrics.setdefault("seconds", round(time.perf_counter() - self.started, 3))
        if kept := account.current():
            lines = "".join(f"{line}\n" for line in kept.lines())
            write_atomically(self.staged / account.ACCOUNT, lines)
        text = json.dumps(_replace_infinities(metrics), indent=2, ensure_ascii=False)
        write_atomically(self.staged / METRICS, text + "\n")
        if not self.claim:
            return _open_run(self.path, temporary=True)
        self.keep_work = True  # the user may move a file out of the way, and run the job again
        self._move_in(_list_files(self.staged))
        return self._finish()

    def place(self, name: str) -> Path:
        """Move the staged folder `name` into `out` before the job ends, and give its new path."""
        if self.claim:
            self._move_in([f"{name}/{file}" for file in _list_files(self.staged / name)])
        return self.path / name

    def _take_over(self) -> None:
        """Remove the earlier job's results, if any are left, and write this job's claim."""
        assert self.claim
        if self.earlier is None:
            return
        if not self.config["overwrite"]:  # they may have been edited while this job ran
            edited = ownership.survey_run(self.path, self.earlier).edited
            ownership.refuse_edited(self.path, edited, self.earlier)
        remove_results(self.path, self.earlier)
        ownership.clear_scratch(self.path, but=self.work.parent)
        claims.write_claim(self.path, self.claim)
        self.earlier = None
        self._write_config()

    def _write_config(self) -> None:
        write_atomically(self.staged / CONFIG, self.config.as_yaml())
        self._move_in([CONFIG])

    def _move_in(self, names: list[str]) -> None:
        """List the staged files `names` in the claim, and move them into `out`."""
        assert self.claim
        ownership.refuse_obstacles(self.path, self.earlier or self.claim, names)
        self._take_over()
        placed = {name: self.claim.files[name] for name in names if name in self.claim.files}
        ownership.remove_files(self.path, Claim(files=placed))  # an earlier attempt's
        for entry in self.staged.iterdir():
            if entry.name in names:  # a checksum finds what a power cut does to the many others
                sync(entry)
        self.claim.files |= {name: ownership.checksum_file(self.staged / name) for name in names}
        claims.write_claim(self.path, self.claim)
        self._move_listed(name for name in names if name != METRICS)

    def _move_listed(self, names: Iterable[str]) -> None:
        for name in names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.staged / name).replace(self.path / name)

    def _finish(self) -> Run:
        """Move in what is still staged, `metrics.json` last. It may be stopped and done again."""
        assert self.claim
        for folder in self.staged.glob("*/"):  # an empty one is a result too
            with contextlib.suppress(FileExistsError):
                (self.path / folder.name).mkdir()
        names = [name for name in _list_files(self.staged) if name in self.claim.files]
        ownership.refuse_obstacles(self.path, self.claim, names)
        self._move_listed(sorted(names, key=lambda name: name == METRICS))
        # Journals may refer to staged files, so they must be gone before the job can start anew.
        ownership.clear_scratch(self.path)
        nested = dict(ownership.find_nested(self.path, self.claim))
        self.claim.runs = {name: self.claim.runs[name] for name in nested}
        self.claim.finished = True
        claims.write_claim(self.path, self.claim)
        return _open_run(self.path)

    def _add_nested(self, name: str, job: Job) -> None:
        assert self.claim
        self.claim.runs[name] = fingerprint(job)
        claims.write_claim(self.path, self.claim)

    def _withdraw(self) -> None:
        """Remove what a refused job has left, so that it is not in the corrected job's way."""
        assert self.claim
        ownership.delete_scratch(self.work.parent)
        if self.earlier is None:
            give_up(self.path, self.claim)


@contextlib.contextmanager
def run_folder(
    config: Config, outputs: Sequence[str], digests: Digests = (), *, reuse: bool = True
) -> Iterator[Folder]:
    """Claim the job's folder. Unless that is `finished`, stage the results and then `publish`.

    Args:
        config: The job. With neither `out` nor a stem, its folder is temporary.
        outputs: The names of the files and folders that the job may write.
        digests: Those of the job's inputs. A temporary folder does not ask a generator for them.
        reuse: Whether a finished run of the same job will do.
    """
    bars = show_progress(config["progress"])
    if config["out"] is None and config.stem is None:
        with _make_temporary(config) as folder, limit_threads(config["threads"]), bars:
            yield folder
        return
    outputs = [*outputs, account.ACCOUNT] if account.current() else outputs
    job = {"command": config.name, **config.settings}
    job = json.loads(json.dumps(job | {f"contents of {key}": digest for key, digest in digests}))
    path = config["out"] or Path(f"{config.stem}-{claims.name_job(job, config)}")
    if parent := _find_parent(path):
        parent._take_over()
    with lock_folder(path, config.patient):
        folder = _open_folder(config.replace(out=path), job, outputs, reuse, parent)
        _OPEN[path] = folder
        try:
            with limit_threads(0 if folder.finished else config["threads"]), bars:
                yield folder
        except InputError:
            if folder.claim and not folder.keep_work:
                folder._withdraw()
            raise
        finally:
            del _OPEN[path]


def _find_parent(path: Path) -> Folder | None:
    """Find the running job of which the run folder `path` is an output."""
    parent = _OPEN.get(path.parent)
    return parent if parent and parent.claim and path.name in parent.claim.outputs else None


def _open_folder(
    config: Config, job: Job, outputs: Sequence[str], reuse: bool, parent: Folder | None
) -> Folder:
    """Make the job's folder ready for work, find it finished, or refuse the job."""
    path = config["out"]
    earlier = claims.read_claim(path)
    same = claims.is_same_job(earlier.job, job, config)
    if same:
        job = earlier.job
    scratch = path / STATE / fingerprint([job, digest_code()])[:16]
    folder = Folder(config, path, scratch / "work", scratch / "staged")
    survey = ownership.survey_run(path, earlier)
    if same and reuse and not config["overwrite"] and _may_reuse(config, earlier, survey):
        folder.finished = _open_run(path)
    else:
        _refuse_own_inputs(config, earlier)
        if earlier.job and not same and not config["overwrite"]:
            difference = claims.describe_difference(earlier.job, job)
            advice = "Choose another out, or replace that job's results with overwrite=true."
            raise InputError(f"this folder belongs to another job ({difference}). {advice}", path)
        if not config["overwrite"]:
            ownership.refuse_edited(path, survey.edited, earlier)
        ownership.refuse_taken_names(path, earlier, outputs, nested=bool(parent))
        folder.claim = Claim(job, list(outputs), digest_code())
    if parent:
        parent._add_nested(path.name, job)
    if folder.claim:
        _begin_work(folder, earlier, survey)
    return folder


def _may_reuse(config: Config, earlier: Claim, survey: Survey) -> bool:
    """Tell whether the results of the same job, in `earlier`, can stand. If they can, say so."""
    path = config["out"]
    if not earlier.finished or survey.missing:
        return False
    if earlier.code == digest_code() and not survey.edited:
        logger.info("%s holds this job's results already; overwrite=true computes again", path)
        return True
    # Format 1 cannot show that its files are safe to replace. But a sweep, whose points are
    # `patient`, would rank them among another version's.
    if earlier.code is None and not config.patient:
        logger.warning(
            "%s holds an earlier release's results of this job, which cannot be checked and may "
            "differ from this one's; overwrite=true computes again",
            path,
        )
        return True
    return False


def _refuse_own_inputs(config: Config, earlier: Claim) -> None:
    path = config["out"].resolve()
    tops = {Path(name).parts[0] for name in (*earlier.files, *earlier.runs)}
    results = [path / name for name in tops if (path / name).exists()]
    for key in config.command.input_keys if results else ():
        source = config.values.get(key.name)  # a sweep has no inputs of its own
        if isinstance(source, Path) and source.is_absolute():
            whole = key.field in _WHOLE_FOLDERS and source.resolve() == path
            if whole or any(map(source.resolve().is_relative_to, results)):
                cause = f"{key.name}= is among the results here, which this job would replace"
                raise InputError(f"{cause}. Choose another out.", config["out"])


def _begin_work(folder: Folder, earlier: Claim, survey: Survey) -> None:
    """Go on from where an earlier attempt stopped, or else start anew."""
    assert folder.claim
    scratch = folder.work.parent
    same = earlier.job == folder.claim.job
    interrupted = same and not earlier.finished
    resumable = interrupted and earlier.code == digest_code() and not survey.edited
    if interrupted and METRICS in earlier.files and earlier.code:  # it stopped as it moved them in
        staged = ownership.survey_files(folder.staged, earlier).intact
        if resumable and set(survey.missing) <= set(staged):
            folder.claim = earlier
            folder.finished = folder._finish()
            return
        ownership.delete_scratch(scratch)
        resumable = False
    if interrupted and earlier.code is None and "contents of costs" in earlier.job:
        # Edit distances are still what format 1 kept, as the test of its fixture checks.
        with contextlib.suppress(OSError):
            (folder.path / STATE / fingerprint(earlier.job)[:16]).replace(scratch)

    if folder.staged.exists():
        logger.info("resuming in %s", folder.path)
        folder.keep_work = True
    elif same and earlier.code != digest_code():
        message = "%s is from another version of segscore, so the job is computed again"
        logger.warning(message, folder.path)
    folder.work.mkdir(parents=True, exist_ok=True)
    folder.staged.mkdir(exist_ok=True)
    if resumable:
        folder.claim = earlier
        folder._write_config()
    else:
        folder.earlier = earlier
        if interrupted or not earlier.job:  # there are no results to spare
            folder._take_over()


def _list_files(folder: Path) -> list[str]:
    files = (file for file in folder.rglob("*") if not file.is_dir() and not file.match(PARTIAL))
    return sorted(file.relative_to(folder).as_posix() for file in files)


@contextlib.contextmanager
def _make_temporary(config: Config) -> Iterator[Folder]:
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
    try:
        return Run(path, dict(json.loads((path / METRICS).read_text("utf-8"))), temporary)
    except (ValueError, TypeError):
        cause = "the file is damaged; overwrite=true computes the job again"
        raise InputError(cause, path / METRICS) from None


def _replace_infinities(value: Any) -> Any:
    """Put None for each infinity and NaN, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _replace_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
