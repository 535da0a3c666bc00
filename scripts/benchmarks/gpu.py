"""The GPU path: its work, counted without a GPU; and with one, every job beside the CPU.

usage: scripts/benchmark gpu [part=NAME] [key=value ...] > report.md

The parts, which all run unless one is named:
  jobs         needs a GPU. Every job there and on the CPU: whether they agree, and their times.
  interpreter  two seconds of speech through `backend=triton` in Triton's interpreter.
  device       arcs, bytes, instructions and launches, and from them a ceiling for an A100.
  decoding     the host's serial work in decoding `utterances`.
  training     what is left for the host of training on `minutes` of speech.

All but `jobs` need the corpora. The report is Markdown, and names none of your files.
"""

import os
import subprocess
import sys

from harness import DATA, options

COUNTS = "interpreter", "device", "decoding", "training"
# Triton reads the first as it is imported, so each part has a process of its own.
SIMULATED = {"TRITON_INTERPRET": "1", "CUDA_VISIBLE_DEVICES": ""}


def run_part(given: dict[str, str]) -> bool:
    """Print it. Returns whether the GPU path's results were the CPU's."""
    if given["part"] == "jobs":
        import gpu_jobs

        return gpu_jobs.beside_cpu(given)
    os.environ.update(SIMULATED)
    import gpu_device
    import gpu_host

    parts = {
        "interpreter": gpu_device.interpreted,
        "device": gpu_device.counts,
        "decoding": gpu_host.decoding,
        "training": gpu_host.training,
    }
    return parts[given["part"]](given)


def main() -> bool:
    given = options(
        __doc__, False, device="cuda", part="", model="english", utterances="1024", minutes="20"
    )
    if given["part"] not in ("", "jobs", *COUNTS):
        sys.exit(__doc__)
    if given["part"] in COUNTS and not DATA.is_dir():
        sys.exit(f"{DATA}: the corpora are not there. SEGSCORE_SHARED names their parent folder.")
    if given["part"]:
        return run_part(given)
    agreed = True
    for part in ("jobs", *COUNTS) if DATA.is_dir() else ("jobs",):
        print(f"## {part}\n", flush=True)
        agreed &= not subprocess.call([sys.executable, *sys.argv, f"part={part}"])
    if not DATA.is_dir():
        print("The corpora are not here, so nothing was counted.")
    return agreed


if __name__ == "__main__":
    sys.exit(not main())
