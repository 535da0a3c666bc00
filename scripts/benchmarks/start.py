"""What a newcomer waits for, as whole processes.

    scripts/benchmark start [parts=short,demo] [repeats=3]

`short` aligns one sentence, beside a process that only imports PyTorch. `demo` is the first
`segscore demo` of an install, with no kernel compiled.
"""

import os
import statistics
from pathlib import Path
from unittest import mock

from harness import DATA, command, options, process, ratio, scratch, table

from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading


def short(given: dict[str, str], folder: Path) -> list[str]:
    said = read_corpus(DATA / "arctic/test", Reading())[0]
    (audio := folder / Path(said.source).name).symlink_to(Path(said.source).absolute())
    audio.with_suffix(".txt").write_text(said.text or "")
    ours, theirs = [], []
    for turn in range(3 * int(given["repeats"]) + 1):
        keys = {"model": "english", "corpus": audio, "device": given["device"]}
        ours.append(command("align", **keys, out=folder / f"short-{turn}").seconds)
        theirs.append(process("-c", "import torch").seconds)
    del ours[0], theirs[0]  # the first run compiles
    beside = f"{ratio(ours, theirs, 2)} the time of importing PyTorch"
    return ["aligning one sentence", f"{statistics.median(ours):.1f} s", beside]


def demo(given: dict[str, str], folder: Path) -> list[str]:
    def first(name: str) -> float:
        caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder / f"{name}-cache"))
        with mock.patch.dict(os.environ, caches):
            return command("demo", out=folder / name, device=given["device"]).seconds

    times = [first(f"demo-{turn}") for turn in range(int(given["repeats"]))]
    return ["the first demo", f"{statistics.median(times):.0f} s", ""]


if __name__ == "__main__":
    given = options(__doc__, parts="short,demo", repeats="3")
    with scratch() as folder:
        parts = [{"short": short, "demo": demo}[name] for name in given["parts"].split(",")]
        table(["what", "segscore", "beside"], [part(given, folder) for part in parts])
