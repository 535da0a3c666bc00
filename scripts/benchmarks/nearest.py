"""The parts of `distances` that time the search for near words."""

import gzip
import json
import random
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, Process, command, in_turns, ratio
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist, extract

import segscore
from segscore.distance.measures import make_phonemic_measure
from segscore.distance.storage import load_measure
from segscore.kernels.pair_scores import torch_backend
from segscore.kernels.pair_scores.operands import split_keys
from segscore.settings.runtime import Runtime

CMUDICT, LM = DATA / "cmudict/cmudict.dict", DATA / "librispeech/novels.arpa.gz"
TOP = 20

Row = tuple[str, str, str]


def head(folder: Path) -> Path:
    """A few words, on which the kernels are compiled before anything is timed."""
    small = folder / "small.dict"
    small.write_text("".join(CMUDICT.read_text().splitlines(keepends=True)[:500]))
    return small


def median(runs: list[Process]) -> Process:
    return sorted(runs)[len(runs) // 2]


def beside(slow: list[Process], fast: list[Process]) -> str:
    return ratio(*([run.seconds for run in runs] for runs in (slow, fast)))


def cost(done: Process) -> str:
    return f"{done.seconds:.1f} s, {done.peak_mb:,.0f} MB"


def metric(run: Path, name: str) -> Any:
    return json.loads((run / "metrics.json").read_text())[name]


def cmudict_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Whole processes on two cores, from start-up to files."""
    keys = {"model": given["model"], "device": given["device"], "overwrite": "true"}
    small = {**keys, "lexicon": head(folder), "top": TOP}
    for name in "distance", "classes":
        command(name, **small, out=folder / f"compiled-{name}")
    keys["lexicon"], ours, classes = CMUDICT, [], []
    for _ in range(int(given["repeats"])):
        ours.append(command("distance", 2, **keys, top=TOP, out=folder / "near"))
        classes.append(command("classes", 2, **keys, out=folder / "classes"))
    new, grouped = map(median, (ours, classes))
    what = f"all {metric(folder / 'near', 'words'):,} words of CMUdict, top={TOP}"
    yield what, cost(new), ""
    count, largest = (metric(folder / "classes", name) for name in ("classes", "largest_class"))
    measured = f"{cost(grouped)}: {beside(classes, ours)} that time"
    yield f"their {count:,} classes, the largest of {largest:,}", measured, "at most 3×"
    yield checked(folder / "near")


def core_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """What a second core gains, and what a job of one query takes: that part is not shared."""
    keys = {"model": given["model"], "device": given["device"], "top": TOP, "overwrite": "true"}
    command("distance", **keys, lexicon=head(folder), out=folder / "compiled")
    (folder / "one.txt").write_text("left")
    keys |= {"lexicon": CMUDICT, "out": folder / "near"}
    one, two, start = [], [], []
    for _ in range(int(given["repeats"])):
        one.append(command("distance", 1, **keys))
        two.append(command("distance", 2, **keys))
        start.append(command("distance", 2, **keys, queries=folder / "one.txt"))
    alone, both, serial = (median(runs).seconds for runs in (one, two, start))
    yield f"CMUdict, top={TOP}: two cores against one ({alone:.1f} s)", beside(one, two), "1.8×"
    gain = (alone - serial) / (both - serial)
    yield f"the same, without the {serial:.1f} s that one query takes", f"{gain:.1f}×", ""


def million_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """A bare list. A phrase has every combination of its words' pronunciations, up to 16."""
    keys = {"model": given["model"], "top": TOP, "device": given["device"]}
    (folder / "list.txt").write_text("\n".join(phrases()))
    command("distance", **keys, lexicon=head(folder), out=folder / "compiled")
    words = command("distance", 2, **keys, lexicon=CMUDICT, out=folder / "words")
    done = command("distance", 2, **keys, lexicon=folder / "list.txt", out=folder / "near")
    measured = f"{cost(done)}: {done.seconds / words.seconds:.1f}× CMUdict's {words.seconds:.1f} s"
    what = f"{metric(folder / 'near', 'words'):,} words and phrases, top={TOP}"
    yield what, measured, "at most 30×, 3,000 MB"
    yield checked(folder / "near")


def phrases() -> list[str]:
    """CMUdict's words, and the bigrams and trigrams that are made of them."""
    words = segscore.read_lexicon(CMUDICT).entries
    with gzip.open(LM, "rt", encoding="utf-8") as file:
        grams = [line.split("\t")[1].lower().split() for line in file if "\t" in line]
    return [*words, *(" ".join(g) for g in grams if len(g) > 1 and all(w in words for w in g))]


def checked(run: Path, count: int = 64) -> Row:
    """Some of a run's rows, against all their pairs."""
    words, measure = segscore.load_distances(run).words, load_measure(run)[1]
    rows = np.sort(np.random.default_rng(0).choice(len(words), count, replace=False))
    expected = [
        f"{words[row]}\t{words[j]}\t{distances[j]:.7g}\n"
        for row, distances in zip(
            rows, measure.table(False, Runtime()).rows(rows).cpu().numpy(), strict=True
        )
        for j in nearest_in(distances, row)
    ]
    heads = {words[row] for row in rows}
    with open(run / "neighbours.tsv", encoding="utf-8") as file:
        next(file)
        found = [line for line in file if line[: line.index("\t")] in heads]
    return (
        f"{count} of those rows equal all pairs' lines",
        "yes" if found == expected else "NO",
        "yes",
    )


def nearest_in(distances: np.ndarray, own: int) -> list[int]:
    close = np.flatnonzero(distances <= np.partition(distances, TOP)[TOP])
    return [j for j in close[np.argsort(distances[close], kind="stable")] if j != own][:TOP]


def as_strings(lexicon: segscore.Lexicon) -> tuple[list[str], np.ndarray]:
    """Every pronunciation with one byte for a phone, and each word's first."""
    letters = {phone: chr(48 + number) for number, phone in enumerate(lexicon.phones)}
    ways = lexicon.entries.values()
    strings = ["".join(map(letters.get, way.phones)) for each in ways for way in each]
    return strings, np.cumsum([0, *map(len, ways)])


def edit_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """rapidfuzz is charged only for `cdist`, in bytes and on two threads, of each pair one way.

    Reading, choosing the nearest and writing are free for it. One block of rows in `stride` is
    timed, and stands for the others.
    """
    keys = {"method": "edit", "top": TOP, "device": given["device"], "overwrite": "true"}
    command("distance", **keys, lexicon=head(folder), out=folder / "compiled")
    strings, firsts = as_strings(segscore.read_lexicon(CMUDICT))
    by_length, block, stride = sorted(strings, key=len), 1024, int(given["stride"])
    fast = {"scorer": Levenshtein.distance, "dtype": np.uint8, "workers": 2}
    ours, theirs = [], []
    for _ in range(int(given["repeats"])):
        ours.append(command("distance", 2, **keys, lexicon=CMUDICT, out=folder / "near"))
        start, pairs = time.perf_counter(), 0
        for first in range(block * (stride // 2), len(strings), block * stride):
            pairs += cdist(by_length[first : first + block], by_length[first:], **fast).size
        theirs.append((time.perf_counter() - start) * len(strings) ** 2 / 2 / pairs)
    done, peer = median(ours), statistics.median(theirs)
    faster = ratio(theirs, [run.seconds for run in ours])
    measured = f"{cost(done)}: {faster} rapidfuzz ({peer:.0f} s)"
    yield f"CMUdict, method=edit top={TOP}", measured, "10×"

    run = segscore.load_distances(folder / "near")
    expected = []
    for row in (rows := range(0, len(run.words), 1000)):
        own = cdist(strings[firsts[row] : firsts[row + 1]], strings, **fast)
        least = np.minimum.reduceat(own.min(0), firsts[:-1])
        expected += [(run.words[row], run.words[j], least[j]) for j in nearest_in(least, row)]
    heads = {run.words[row] for row in rows}
    with open(run.folder / "neighbours.tsv", encoding="utf-8") as file:
        next(file)
        cells = (line.split("\t") for line in file)
        found = [(a, b, float(distance)) for a, b, distance in cells if a in heads]
    yield (
        f"{len(rows)} of those rows equal rapidfuzz's",
        "yes" if found == expected else "NO",
        "yes",
    )


def query_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """The mean over random words, each asked for by its phones, on one thread."""
    lexicon = segscore.read_lexicon(CMUDICT)
    (strings, firsts), ways = as_strings(lexicon), list(lexicon.entries.values())
    chosen = random.Random(0).sample(range(len(ways)), 200)
    for method in "edit", "phonemic":
        start = time.perf_counter()
        index = segscore.word_index(given["model"] if method == "phonemic" else None, lexicon)
        built = time.perf_counter() - start
        queries = [ways[word][0].phones for word in chosen]

        def search(index: Any = index, queries: Any = queries) -> None:
            for phones in queries:
                index.nearest(phones, TOP)

        def scan() -> None:
            for word in chosen:
                extract(strings[firsts[word]], strings, scorer=Levenshtein.distance, limit=TOP)

        ours, peer = 1e6 * in_turns(search, scan) / len(chosen)
        measured = f"{np.median(ours):.0f} µs: {ratio(peer, ours)} rapidfuzz's extract"
        yield f"one query of CMUdict, {method} (built in {built:.1f} s)", measured, "10×"


def work_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Counts, which are the same on any machine. Tiles are counted with the torch back end."""
    model = segscore.load_model(given["model"])
    measure = make_phonemic_measure(
        model.sources, model.fit_lexicon(segscore.read_lexicon(CMUDICT))[0]
    )
    every, strings = np.arange(len(measure.words)), len(measure.words.lengths)
    rows = np.random.default_rng(0).choice(every, 128, replace=False)
    found = []
    for backend, device in ("numba", "cpu"), ("torch", given["device"]):
        table = measure.table(False, Runtime(device=device, backend=backend))
        found.append(table.prune(rows, TOP, rows, every))
    (keys, nodes), (tiled, tiles) = found
    whole = measure.words.take(rows).firsts[-1] * strings / torch_backend.BLOCK
    same = (split_keys(np.sort(keys))[0] == split_keys(tiled)[0]).mean()
    yield f"nodes bounded for a word of CMUdict, top={TOP}", f"{nodes[nodes > 0].mean():,.0f}", ""
    measured = f"{tiles.sum() / whole:.1%}, and {2 / torch_backend.BLOCK:.1%} for envelopes"
    yield "tiles scored on the GPU's path", f"{measured}; {same:.1%} the same neighbours", ""
