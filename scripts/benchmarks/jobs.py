"""Sweeps, resuming, shards and streaming, measured on whole `segscore` processes.

    scripts/benchmark jobs [parts=sweep,resume,shards,scale,cores] [device=cuda] [model=FOLDER]

`scale` and `cores` run the English model, and the recipe with a network, on librispeech/train. The
others use AN4 and, without `model`, the quick recipe's model of it. Smaller trials:
`utterances=200` (of an4/train), `words=3000`, `kills=3`, `turns=1`, `jobs=decode,align`. Linux
only, since it finds a shard's process through /proc.
"""

import csv
import functools
import hashlib
import itertools
import json
import os
import random
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness

AN4, CMUDICT = harness.DATA / "an4", harness.DATA / "cmudict/cmudict.dict"
BOOKS = harness.DATA / "librispeech"
Row = tuple[str, str, str, bool]  # what, measured, target, whether it is met


class Bench:
    def __init__(self, options: dict[str, str], scratch: Path) -> None:
        self.options, self.log = options, scratch / "log"
        self.folders = (scratch / str(number) for number in itertools.count())
        self.corpus = self.select(AN4 / "train", slice(int(options["utterances"])))
        self.lexicon = scratch / "words.dict"
        words = CMUDICT.read_text().splitlines(keepends=True)
        self.lexicon.write_text("".join(random.Random(0).sample(words, int(options["words"]))))
        self.unbroken = functools.cache(lambda job: self.run(job)[0])
        self.model = options["model"] or self.unbroken("train")
        self.run("decode", corpus=AN4 / "test")  # so that its kernels are compiled

    def select(self, corpus: Path, chosen: slice) -> Path:
        """Make a corpus of some of another's utterances."""
        (folder := next(self.folders)).mkdir()
        for name in ("wav.scp", "text", "utt2spk"):
            lines = (corpus / name).read_text().splitlines(keepends=True)[chosen]
            root = f"{corpus}/" * (name == "wav.scp")
            (folder / name).write_text("".join(line.replace(" ", f" {root}", 1) for line in lines))
        return folder

    def run_on_books(self, job: str, step: int, cores: int | None, **more: Any) -> harness.Process:
        """Run a job on every `step`th utterance of librispeech/train, or else on all of CMUdict."""
        corpus = self.select(BOOKS / "train", slice(None, None, step))
        keys = {
            "train": {"corpus": corpus, "lexicon": CMUDICT},
            "decode": {"corpus": corpus, "model": "english", "lm": BOOKS / "novels.arpa.gz"},
            "align": {"corpus": corpus, "model": "english"},
            "distance": {"model": "english", "lexicon": CMUDICT, "top": 20},
        }[job] | more
        out = next(self.folders)
        return harness.command(job, cores, **keys, device=self.options["device"], out=out)

    def line(self, job: str, **changes: Any) -> list[str]:
        if job == "train":
            keys = {"corpus": self.corpus, "lexicon": AN4 / "etc/an4.dic"}
            keys |= {"rounds": 3, "perturb": 0, "epochs": 0}
        elif job == "distance":
            keys = {"model": self.model, "lexicon": self.lexicon, "top": 20}
        else:
            keys = {"model": self.model, "corpus": self.corpus}
            keys |= {"lm": AN4 / "etc/an4.lm"} if job == "decode" else {}
        keys |= {"device": self.options["device"], **changes}
        return ["-m", "segscore", job, *(f"{key}={value}" for key, value in keys.items())]

    def run(self, job: str, *flags: str, **changes: Any) -> tuple[Path, harness.Process]:
        out = next(self.folders)
        return out, harness.process(*self.line(job, out=out, **changes), *flags)

    def start(self, job: str, **changes: Any) -> subprocess.Popen[bytes]:
        with open(self.log, "w") as log:
            line = [sys.executable, *self.line(job, **changes)]
            return subprocess.Popen(line, stdout=log, stderr=log)

    def finish(self, process: subprocess.Popen[bytes]) -> None:
        if process.wait() not in (0, 3):
            sys.exit(f"{process.args} failed:\n{self.log.read_text()}")


def metrics(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "metrics.json").read_text())


def results(folder: Path) -> dict[str, Any]:
    """A digest of each result file, and every metric but the timings."""
    found = metrics(folder) | {"seconds": None, "speed": None}
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and name not in ("config.yaml", "metrics.json") and name[0] != ".":
            found[f"file {name}"] = hashlib.sha256(path.read_bytes()).hexdigest()
    return found


def same(equal: bool) -> str:
    return "identical files" if equal else "DIFFERENT files"


def sweep(bench: Bench) -> Iterator[Row]:
    grid = {"lm_weight": ["8", "12", "16", "20"], "insertion_penalty": ["-5", "0", "5"]}
    lists = {key: ",".join(values) for key, values in grid.items()}
    out, together = bench.run("decode", "-m", corpus=AN4 / "test", **lists)
    with open(out / "summary.csv") as file:
        points = {tuple(row[key] for key in grid): row["point"] for row in csv.DictReader(file)}
    apart, equal = 0.0, True
    for values in itertools.product(*grid.values()):
        keys = dict(zip(grid, values, strict=True))
        alone, process = bench.run("decode", corpus=AN4 / "test", **keys)
        apart += process.seconds
        equal &= results(alone) == results(out / points[values])
    ratio = together.seconds / apart
    measured = f"{together.seconds:.1f} s against {apart:.1f} s ({ratio:.2f}); {same(equal)}"
    what = "12-point sweep against 12 runs"
    yield what, measured, "under 0.5, the same numbers", ratio < 0.5 and equal


def resume(bench: Bench) -> Iterator[Row]:
    """A run is killed again and again until it ends; runs follow until the kills are used up."""
    chance, wanted = random.Random(0), int(bench.options["kills"])
    for job in bench.options["jobs"].split(","):
        reference = bench.unbroken(job)
        kills, runs, equal, seconds = 0, 0, True, metrics(reference)["seconds"]
        while kills < wanted:
            out, before = next(bench.folders), kills
            while True:
                limit = chance.uniform(0, seconds * 0.6)
                if not _killed(bench, job, out, limit if kills < wanted else None):
                    break
                kills += 1
            runs += kills > before
            if kills == before:  # the reference's time included compiling kernels
                seconds = metrics(out)["seconds"]
            equal &= results(out) == results(reference)
        measured = f"{kills} kills in {runs} runs; {same(equal)}"
        yield f"{job} killed and resumed", measured, "the same results", equal


def _killed(bench: Bench, job: str, out: Path, limit: float | None) -> bool:
    """Nothing is written during start-up, so `limit` counts from when the folder is claimed."""

    def claimed() -> int:
        return (out / "config.yaml").stat().st_mtime_ns if (out / "config.yaml").exists() else 0

    before, process = claimed(), bench.start(job, out=out)
    while process.poll() is None and claimed() == before:
        time.sleep(0.005)
    try:
        process.wait(limit)
    except subprocess.TimeoutExpired:
        process.kill()
        if process.wait() == -signal.SIGKILL:
            return True
    bench.finish(process)
    return False


def shards(bench: Bench) -> Iterator[Row]:
    for job in (job for job in bench.options["jobs"].split(",") if job != "train"):
        reference = bench.unbroken(job)
        process = bench.start(job, shards=4, out=(out := next(bench.folders)))
        while process.poll() is None:
            if writer := _shard_at_work(process.pid):
                os.kill(writer, signal.SIGKILL)
                break
            time.sleep(0.005)
        bench.finish(process)
        lost, equal = bench.log.read_text().count("was lost"), results(out) == results(reference)
        measured = f"{lost} lost and run again; {same(equal)}"
        yield f"{job} in 4 shards, one killed", measured, "the same results", equal and lost == 1


def _shard_at_work(parent: int) -> int:
    """A child process that has opened its journal, or 0."""
    try:
        for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
            files = Path(f"/proc/{child}/fd").iterdir()
            if any(file.readlink().suffix == ".journal" for file in files):
                return int(child)
    except OSError:  # it has just ended, or closed a file
        pass
    return 0


def scale(bench: Bench) -> Iterator[Row]:
    """Training is cut short after its network's first updates, by when its memory has peaked."""
    for job in (job for job in bench.options["jobs"].split(",") if job != "distance"):
        keys = {"epochs": 0.2, "transfer": "false", "perturb": 0} if job == "train" else {}
        bench.run_on_books(job, 100, None, **keys)  # compiling would add to the first one's memory
        short, long = (bench.run_on_books(job, step, 1, **keys) for step in (10, 1))
        what, ratio = f"{job}, 5.3 hours against a tenth of them", long.seconds / short.seconds
        measured = f"{long.seconds:.1f} s against {short.seconds:.1f} s ({ratio:.1f}×)"
        yield f"{what}: time", measured, "at most 10.5×", ratio <= 10.5
        ratio = long.peak_mb / short.peak_mb
        measured = f"{long.peak_mb:.0f} MB against {short.peak_mb:.0f} MB ({ratio:.2f}×)"
        yield f"{what}: peak memory", measured, "at most 1.2×", ratio <= 1.2


def cores(bench: Bench) -> Iterator[Row]:
    """Whole processes: all 5.3 hours are aligned, and 1.1 are decoded or trained on."""
    for job in bench.options["jobs"].split(","):
        step = 1 if job == "align" else 5
        if job != "distance":  # compile its kernels, and fill the caches of graphs and spelling
            bench.run_on_books(job, 100, None, **({"epochs": 1} if job == "train" else {}))
        one, two = [], []
        for _ in range(int(bench.options["turns"])):
            one.append(bench.run_on_books(job, step, 1).seconds)
            two.append(bench.run_on_books(job, step, 2).seconds)
        met = statistics.median(slow / fast for slow, fast in zip(one, two, strict=True)) >= 1.8
        measured = f"{harness.ratio(one, two, 2)}, in {statistics.median(two):.1f} s"
        yield f"{job}: two cores against one", measured, "1.8×", met


def main() -> None:
    parts = {part.__name__: part for part in (sweep, resume, shards, scale, cores)}
    options = harness.options(
        __doc__,
        parts=",".join(parts),
        jobs="train,decode,align,distance",
        model="",
        utterances="948",
        words="20000",
        kills="10",
        turns="3",
    )
    if not set(chosen := options["parts"].split(",")) <= parts.keys():
        sys.exit(__doc__)
    rows = []
    with harness.scratch() as scratch:
        bench = Bench(options, scratch)
        for *cells, met in itertools.chain(*(parts[name](bench) for name in chosen)):
            rows.append([*cells, "met" if met else "MISSED"])
            print(f"{cells[0]}: {cells[1]}", file=sys.stderr)
    harness.table(("what", "measured", "target", ""), rows)


if __name__ == "__main__":
    main()
