"""Where a job's time goes: each kernel and copy on the device, and each function on the host."""

import collections
import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

import segscore

_PACKAGE = Path(segscore.__file__).parent
_SAMPLE_SECONDS = 0.002
_ROWS = 16


@contextlib.contextmanager
def print_profile(simulated: bool) -> Iterator[None]:
    """Profile the block, and print two tables. A simulated device's work is the CPU's."""
    activity = ProfilerActivity.CPU if simulated else ProfilerActivity.CUDA
    with profile(activities=[activity]) as device, _sample_host() as host:
        yield
    seconds = sum(host.values())
    _print_table("the main thread is in, or waits in", host, seconds)

    kind = DeviceType.CPU if simulated else DeviceType.CUDA
    spent: dict[str, float] = collections.defaultdict(float)
    for event in device.key_averages():
        if event.device_type == kind:
            micros = event.self_cpu_time_total if simulated else event.self_device_time_total
            spent[f"`{event.key[:90]}`, {event.count} times"] += micros / 1e6
    if not spent:
        raise RuntimeError("PyTorch's profiler saw nothing on the device")
    _print_table("kernel or copy", spent, seconds)
    busy = sum(spent.values())
    copies = sum(time for name, time in spent.items() if "Memcpy" in name)
    print(
        f"\nOf {seconds:.2f} s, the device spent {busy - copies:.2f} s in kernels and"
        f" {copies:.2f} s in copies, and waited {seconds - busy:.2f} s for the host."
    )


@contextlib.contextmanager
def _sample_host() -> Iterator[dict[str, float]]:
    """The seconds that this thread spends with each of segscore's functions as the innermost."""
    spent: dict[str, float] = collections.defaultdict(float)
    watched = threading.get_ident()
    done = threading.Event()

    def sample() -> None:
        last = time.perf_counter()
        while not done.wait(_SAMPLE_SECONDS):
            frame = sys._current_frames()[watched]
            while frame.f_back and not frame.f_code.co_filename.startswith(str(_PACKAGE)):
                frame = frame.f_back
            file = frame.f_code.co_filename.removeprefix(f"{_PACKAGE}/")
            now = time.perf_counter()
            spent[f"`{file}`: `{frame.f_code.co_qualname}`"] += now - last
            last = now

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield spent
    finally:
        done.set()
        sampler.join()


def _print_table(heading: str, spent: Mapping[str, float], whole: float) -> None:
    rows = sorted(spent.items(), key=lambda row: -row[1])
    rest = "all others", sum(seconds for _, seconds in rows[_ROWS:])
    print(f"\n| {heading} | seconds | share of the job |\n|---|---|---|")
    for name, seconds in [*rows[:_ROWS], rest]:
        print(f"| {name} | {seconds:.3f} | {seconds / whole:.1%} |")
