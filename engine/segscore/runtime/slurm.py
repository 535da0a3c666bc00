"""Shards as a Slurm array, through submitit."""

import dataclasses
import logging
import os
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.runtime.messages import GO_ON
from segscore.runtime.processes import Shard
from segscore.runtime.sbatch import parse_sbatch
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)


class Slurm:
    """A cluster whose shards are the tasks of Slurm arrays.

    Args:
        sbatch: Options as sbatch takes them.
        runtime: The device and threads of each task.
        work: The job's scratch folder, which gets the tasks' logs.
    """

    poll_seconds = 2.0
    patience_seconds = 600.0  # how long squeue may fail, which outlasts a controller's restart

    def __init__(self, sbatch: str | None, runtime: Runtime, work: Path) -> None:
        options = parse_sbatch(sbatch or "")
        # Without a bound, a task would start a thread for each core of a node that it shares.
        cores = str(options.get("cpus-per-task", 1))
        threads = runtime.threads or (int(cores) if cores.isdecimal() else 1)
        self._runtime = dataclasses.replace(runtime, threads=threads)
        self._executor = _make_executor(work / "slurm", threads, options)
        self._where = [f"--clusters={options['clusters']}"] if "clusters" in options else []
        self._jobs: dict[int, Any] = {}
        self._failing_since: float | None = None

    def submit(self, shards: Mapping[int, Shard]) -> None:
        from submitit.core.utils import FailedJobError

        try:
            with self._executor.batch():
                jobs = {
                    index: self._executor.submit(_run_task, shard, self._runtime)
                    for index, shard in shards.items()
                }
        except FailedJobError as error:
            raise InputError(f"Slurm refused the shards: {' '.join(str(error).split())}") from None
        self._jobs |= jobs
        logger.info("submitted to Slurm: %s", " ".join(job.job_id for job in jobs.values()))

    def poll(self) -> dict[int, str]:
        time.sleep(self.poll_seconds)
        queued = self._list_queued()
        ended = {}
        for index, job in list(self._jobs.items()):
            if job.job_id not in queued:
                del self._jobs[index]
                ended[index] = f"Slurm job {job.job_id}, log in {job.paths.stderr}"
                _relay_warnings(job.stderr() or "")
                _raise_returned_error(job.paths.result_pickle)
        return ended

    def close(self) -> None:
        if self._jobs:
            _call_slurm("scancel", *self._where, *(job.job_id for job in self._jobs.values()))

    def _list_queued(self) -> set[str]:
        """Return the ids of the tasks that are waiting or running.

        submitit would ask `sacct`, which a cluster without an accounting database cannot answer,
        so that a killed task would be awaited for ever. Jobs that are asked for by id are listed
        even in a hidden partition.
        """
        jobs = self._jobs.values()
        arrays = ",".join(sorted({job.job_id.partition("_")[0] for job in jobs}))
        layout = ["--noheader", "--array", "--format=%i"]
        answer = _call_slurm("squeue", f"--jobs={arrays}", *layout, *self._where)
        # An id becomes invalid when the controller forgets a job that has ended.
        if not answer.returncode or "Invalid job id" in answer.stderr:
            self._failing_since = None
            return set(answer.stdout.split())
        cause = " ".join(answer.stderr.split()) or f"exit status {answer.returncode}"
        if self._failing_since is None:
            self._failing_since = time.monotonic()
            logger.warning("squeue failed, so a lost task cannot be noticed for now: %s", cause)
        elif time.monotonic() - self._failing_since >= self.patience_seconds:
            raise OSError(f"squeue keeps failing ({cause}). Finished work is kept. {GO_ON}")
        return {job.job_id for job in jobs if not job.paths.result_pickle.exists()}


def require_one_line(folder: Path) -> None:
    """Refuse a folder whose name would end a comment of the batch script, and start a command."""
    if len(str(folder).splitlines()) > 1:
        raise InputError(f"Slurm cannot use a folder with a line break: {str(folder)!r}")


def _call_slurm(*command: str) -> subprocess.CompletedProcess[str]:
    """Run squeue or scancel without the user's default filters, which could hide our tasks."""
    filters = ("SQUEUE_", "SCANCEL_")
    variables = {name: text for name, text in os.environ.items() if not name.startswith(filters)}
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=False)


def _make_executor(logs: Path, threads: int, options: Mapping[str, str | bool]) -> Any:
    try:
        import submitit
    except ImportError:
        raise InputError("cluster=slurm needs submitit: pip install 'segscore[slurm]'") from None
    programs = ("sbatch", "srun", "squeue", "scancel")
    if missing := [name for name in programs if not shutil.which(name)]:
        raise InputError(f"cluster=slurm, but these are not on the PATH: {', '.join(missing)}")
    require_one_line(logs)
    executor = submitit.SlurmExecutor(logs)
    executor.update_parameters(
        job_name="segscore",
        time=None,  # the partition's own limit, not submitit's five minutes
        cpus_per_task=threads,
        additional_parameters={name.replace("-", "_"): value for name, value in options.items()},
    )
    return executor


def _run_task(shard: Shard, runtime: Runtime) -> Exception | None:
    """Do a shard on a node. Return any error that running it again would not mend."""
    from segscore.kernels.backends import GpuFull

    try:
        shard.run(runtime)
    except (InputError, OSError, GpuFull) as error:
        return error
    return None


def _raise_returned_error(result: Path) -> None:
    from submitit.core.utils import pickle_load

    if result.exists():
        outcome, error = pickle_load(result)
        if outcome == "success" and error:
            raise error


def _relay_warnings(log: str) -> None:
    """Repeat a task's warnings, since its log is deleted with the job's other scratch files."""
    prefix = "segscore: warning: "
    for line in log.splitlines():
        if line.startswith(prefix):
            logger.warning("%s", line.removeprefix(prefix))
