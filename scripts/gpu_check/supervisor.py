"""Run each step in a process of its own under a time limit, and keep the report up to date."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from gpu_check import kit

# The most seconds that each function of `steps.py` may take. Comparisons run side by side, and
# compile the kernels. Timings then have the machine to themselves.
COMPARISONS = {
    "doctor": 150,
    "decode": 220,
    "train": 220,
    "adapt": 220,
    "align": 180,
    "distances": 150,
    "gradients": 90,
}
TIMINGS = {"gpu_speed": 120, "profile": 90, "cpu_speed": 90}
LIMITS = COMPARISONS | TIMINGS

_INSTALL_SECONDS = 60
_TOTAL_SECONDS = 470
_REHEARSAL_PATIENCE = 6  # times every limit
_CORES_FOR_A_STEP = 2
_ERROR_LINES = 40  # of a failed step, that the report quotes


class Report:
    """A Markdown file with a section for each step. It is written again at every new line."""

    def __init__(self, path: Path, title: str, steps: Sequence[str]) -> None:
        self.verdicts = dict.fromkeys(steps, "not started")
        self._lines: dict[str, list[str]] = {step: [] for step in steps}
        self._path = path
        self._title = title
        self._lock = threading.Lock()

    def add(self, step: str, line: str) -> None:
        with self._lock:
            self._lines[step].append(line)
            print(f"[{step}] {line}", flush=True)
            self._write()

    def judge(self, step: str, verdict: str) -> None:
        with self._lock:
            self.verdicts[step] = verdict
            print(f"[{step}] {verdict}", flush=True)
            self._write()

    def _write(self) -> None:
        lines = [f"# {self._title}", "", "| step | verdict |", "|---|---|"]
        lines += [f"| {step} | {verdict} |" for step, verdict in self.verdicts.items()]
        for step, section in self._lines.items():
            lines += ["", f"## {step}", "", *section] if section else []
        draft = self._path.with_suffix(".part")
        draft.write_text("\n".join([*lines, ""]), encoding="utf-8")
        draft.replace(self._path)


def run_step(
    report: Report, step: str, command: Sequence[str], seconds: float, variables: Mapping[str, str]
) -> bool:
    """Whether `command` succeeds in time. Its output goes to the report, and errors if it fails."""
    if seconds < 1:
        report.judge(step, "FAILED: no time was left")
        return False
    report.judge(step, "started")
    start = time.monotonic()
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as errors:
        process = subprocess.Popen(
            command,
            env={**variables, "STEP_SECONDS": str(seconds), "PYTHONUNBUFFERED": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            encoding="utf-8",
            errors="replace",
        )

        def relay() -> None:
            for line in process.stdout or ():
                report.add(step, line.rstrip())

        reader = threading.Thread(target=relay, daemon=True)
        reader.start()
        try:
            status = process.wait(seconds)
            verdict = f"FAILED with status {status}" if status else "ok"
        except subprocess.TimeoutExpired:
            verdict = "FAILED: out of time"
        finally:
            process.kill()  # it is not waited for, since a hung driver can keep it from ending
        reader.join(2)
        errors.seek(0)
        if verdict != "ok" and (last := errors.read().splitlines()[-_ERROR_LINES:]):
            report.add(step, "\n".join(["", "```text", *last, "```"]))
    report.judge(step, f"{verdict}, after {time.monotonic() - start:.0f} s")
    return verdict == "ok"


def run(steps: Sequence[str], out: Path, scratch: Path | None, rehearse: bool) -> bool:
    """Install and run these steps, or all if none is named. Returns whether every one passed."""
    if not kit.WHEELS.is_dir():
        sys.exit(f"{kit.KIT} is not packed. Run scripts/gpu-check pack where there is a network.")
    patience = _REHEARSAL_PATIENCE if rehearse else 1
    deadline = time.monotonic() + patience * _TOTAL_SECONDS
    steps = [step for step in LIMITS if step in steps or not steps]
    title = "Rehearsal on a simulated GPU: its times mean nothing" if rehearse else "GPU check"
    out.mkdir(parents=True, exist_ok=True)
    report = Report(out / "report.md", title, ["install", *steps])

    with tempfile.TemporaryDirectory(prefix="gpu-check-", ignore_cleanup_errors=True) as folder:
        scratch = (scratch or Path(folder)).resolve()
        variables = _variables(scratch, rehearse) | {"TMPDIR": folder}

        def start(step: str) -> bool:
            seconds = min(patience * LIMITS[step], deadline - time.monotonic())
            command = [sys.executable, "-m", "gpu_check.steps", step]
            return run_step(report, step, command, seconds, variables)

        # Without the scratch folder on its path, it sees what the node itself lacks.
        bare = variables | {"PYTHONPATH": str(kit.ROOT / "scripts")}
        install = [sys.executable, "-m", "gpu_check.kit", str(scratch / "site")]
        passed = run_step(report, "install", install, patience * _INSTALL_SECONDS, bare)
        if passed:
            together = max(len(os.sched_getaffinity(0)) // _CORES_FOR_A_STEP, 1)
            with ThreadPoolExecutor(together) as pool:
                outcomes = list(pool.map(start, [step for step in steps if step in COMPARISONS]))
            outcomes += [start(step) for step in steps if step in TIMINGS]
            passed = all(outcomes)
    print(f"{'Every step passed' if passed else 'The check FAILED'}: see {out / 'report.md'}")
    return passed


def _variables(scratch: Path, rehearse: bool) -> dict[str, str]:
    """The environment of a step, in which all that it installs or caches is under `scratch`."""
    paths = scratch / "site", kit.ROOT / "scripts", kit.ROOT / "tests"
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
        "PYTHONUTF8": "1",
        "XDG_CACHE_HOME": str(scratch / "cache"),
        "TRITON_CACHE_DIR": str(scratch / "triton"),
        "TRITON_INTERPRET": "1" if rehearse else "0",
        "OMP_WAIT_POLICY": "passive",  # steps share the cores
    }
    if rehearse:
        variables["CUDA_VISIBLE_DEVICES"] = ""
    return variables
