"""Shards as a Slurm array, through submitit."""

import contextlib
import dataclasses
import logging
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.runtime.processes import Shard
from segscore.runtime.sbatch import sbatch_options
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)


class Slurm:
    poll_seconds = 2.0

    def __init__(self, sbatch: str | None, runtime: Runtime, work: Path) -> None:
        options = sbatch_options(sbatch or "")
        # Without a bound, a task would start a thread for each core of a node that it shares.
        cores = str(options.get("cpus-per-task", 1))
        threads = runtime.threads or (int(cores) if cores.isdecimal() else 1)
        self._runtime = dataclasses.replace(runtime, threads=threads)
        self._executor = _executor(work / "slurm", threads, options)
        self._jobs: dict[int, Any] = {}

    def submit(self, shards: Mapping[int, Shard]) -> None:
        from submitit.core.utils import FailedJobError

        try:
            with self._executor.batch():
                jobs = {n: self._executor.submit(s, self._runtime) for n, s in shards.items()}
        except FailedJobError as error:
            raise InputError(f"Slurm refused the shards: {' '.join(str(error).split())}") from None
        self._jobs |= jobs
        logger.info("submitted to Slurm: %s", " ".join(job.job_id for job in jobs.values()))

    def poll(self) -> dict[int, str]:
        time.sleep(self.poll_seconds)
        queued = _list_queued(list(self._jobs.values()))
        ended = {}
        for index, job in list(self._jobs.items()):
            if job.job_id not in queued:
                del self._jobs[index]
                ended[index] = f"Slurm job {job.job_id}, log in {job.paths.stderr}"
                _relay_warnings(job.stderr() or "")
                if error := _answer(job):
                    raise error
        return ended

    def close(self) -> None:
        for job in self._jobs.values():
            job.cancel(check=False)


def _executor(logs: Path, threads: int, options: Mapping[str, str | bool]) -> Any:
    try:
        import submitit
    except ImportError:
        raise InputError("cluster=slurm needs submitit: pip install 'segscore[slurm]'") from None
    if not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
        raise InputError("cluster=slurm, but Slurm's sbatch, srun and squeue are not on the PATH")
    executor = submitit.SlurmExecutor(logs)
    executor.update_parameters(
        job_name="segscore",
        time=None,  # the partition's own limit, not submitit's five minutes
        cpus_per_task=threads,
        additional_parameters={name.replace("-", "_"): value for name, value in options.items()},
    )
    return executor


def _list_queued(jobs: list[Any]) -> set[str]:
    """Ids of the jobs that are waiting or running.

    submitit asks `sacct`, which a cluster without an accounting database cannot answer, so that
    a killed task would be awaited for ever.
    """
    command = ["squeue", "--me", "--noheader", "--array", "--format=%i"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    if answer.returncode:  # a busy controller: ask again later
        return {job.job_id for job in jobs}
    return set(answer.stdout.split())


def _relay_warnings(log: str) -> None:
    """A task's log is deleted with the job's other scratch files."""
    for line in log.splitlines():
        if line.startswith(prefix := "segscore: warning: "):
            logger.warning("%s", line.removeprefix(prefix))


def _answer(job: Any) -> BaseException | None:
    """The error that the shard returned, if it lived to return one."""
    from submitit.core.utils import pickle_load

    with contextlib.suppress(FileNotFoundError):
        outcome, value = pickle_load(job.paths.result_pickle)
        return value if outcome == "success" else None
    return None
