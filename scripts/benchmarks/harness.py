"""What the benchmarks share: options, the corpora, trained models, timing and tables."""

import contextlib
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SHARED = Path(os.environ.get("SEGSCORE_SHARED", Path(__file__).resolve().parents[3] / "shared"))
DATA = SHARED / "data"


def options(usage: str | None, needs_corpora: bool = True, /, **defaults: str) -> dict[str, str]:
    """`key=value` arguments over these defaults. Every benchmark takes `device`."""
    values = {"device": "cpu", **defaults}
    for argument in sys.argv[1:]:
        key, equals, value = argument.partition("=")
        if not equals or key not in values:
            sys.exit(f"{usage}\nDefaults: {' '.join(f'{k}={v}' for k, v in values.items())}")
        values[key] = value
    if needs_corpora and not DATA.is_dir():
        sys.exit(f"{DATA}: the corpora are not there. SEGSCORE_SHARED names their parent folder.")
    return values


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="segscore-benchmark-") as folder:
        yield Path(folder)


def in_turns(*rivals: Callable[[], Any], repeats: int = 3) -> np.ndarray:
    """[rivals, repeats] wall times. They take turns, so that a slow spell hits them all."""
    times = np.empty((len(rivals), repeats))
    for turn in range(repeats):
        for i, rival in enumerate(rivals):
            start = time.perf_counter()
            rival()
            times[i, turn] = time.perf_counter() - start
    return times


def medians(*rivals: Callable[[], Any], repeats: int = 3) -> list[float]:
    return np.median(in_turns(*rivals, repeats=repeats), 1).tolist()


def ratio(slow: Sequence[float], fast: Sequence[float], digits: int = 1) -> str:
    """The median and the range of the ratios of times that were taken in turns."""
    each = np.divide(slow, fast)
    return f"{np.median(each):.{digits}f}× ({each.min():.{digits}f} to {each.max():.{digits}f})"


class Process(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


# A child's peak memory starts from its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


def process(*arguments: Any, cores: int | None = None) -> Process:
    """Run Python with these arguments, confined to `cores` cores if that is given."""

    def confine() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    line = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, preexec_fn=confine)
    if done.returncode not in (0, 3):
        sys.exit(f"{' '.join(line[4:])} failed:\n{done.stderr}")
    *output, figures = done.stdout.splitlines()
    return Process(*map(float, figures.split()), "\n".join(output))


def command(name: str, cores: int | None = None, **keys: Any) -> Process:
    """`segscore NAME key=value ...` as a process of its own."""
    return process("-m", "segscore", name, *(f"{k}={v}" for k, v in keys.items()), cores=cores)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table, and the hardware that it was measured on."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    print(f"\n{next(names, platform.processor())}, {os.cpu_count()} cores\n", flush=True)
