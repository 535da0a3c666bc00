"""Word distances and classes, beside rapidfuzz and weighted-levenshtein.

    scripts/benchmark distances [parts=matrix,cmudict,mistakes] [device=cuda] [model=FOLDER]

`model` is an English model for the CMUdict parts, and `mandarin` one of hsk/train, which is trained
if it is not given. `words=3000` makes a smaller matrix.
"""

import json
import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import DATA, command, fastest, options, scratch, table
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist
from scipy.sparse.csgraph import minimum_spanning_tree
from weighted_levenshtein import lev

import segscore
from segscore.distance.measures import Measure, edit_measure, phonemic_measure
from segscore.kernels.backends import thread_count
from segscore.settings.runtime import Runtime

CMUDICT, HSK = DATA / "cmudict/cmudict.dict", DATA / "hsk"
NEAREST = 10

Row = tuple[str, str, str]


def matrix_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Every rival fills a new matrix in memory, from one pronunciation of each word."""
    model = segscore.load_model(given["model"])
    entries = list(model.fit_lexicon(segscore.read_lexicon(CMUDICT))[0].entries.items())
    chosen = sorted(random.Random(0).sample(entries, int(given["words"])))
    lexicon = segscore.Lexicon({word: ways[:1] for word, ways in chosen})
    letters = {phone: chr(48 + number) for number, phone in enumerate(lexicon.phones)}
    strings = ["".join(map(letters.get, ways[0].phones)) for _, ways in chosen]
    count, phonemic = len(strings), phonemic_measure(model.sources, lexicon)

    def ours(measure: Measure, threads: int) -> torch.Tensor:
        runtime = Runtime(device=given["device"], threads=threads)
        return measure.table(False, runtime).rows(np.arange(count)).cpu()

    def rapidfuzz(threads: int) -> np.ndarray:
        return cdist(strings, strings, scorer=Levenshtein.distance, workers=threads)

    costs = np.random.default_rng(0).uniform(0.5, 1, (130, 128)).round(3)
    some = strings[:: max(1, count // 10)]

    def weighted() -> list[list[float]]:
        return [[lev(a, b, costs[128], costs[129], costs[:128]) for b in strings] for a in some]

    unit = edit_measure(None, lexicon)
    equal = np.array_equal(ours(unit, 0).numpy(), rapidfuzz(-1))
    yield "method=edit equals rapidfuzz", "yes" if equal else "NO", "yes"
    ours(phonemic, 0)
    one, two, peer_one, peer_two, edit, slow = fastest(
        lambda: ours(phonemic, 1),
        lambda: ours(phonemic, 2),
        lambda: rapidfuzz(1),
        lambda: rapidfuzz(2),
        lambda: ours(unit, 1),
        weighted,
    )
    slow *= count / len(some)

    def rate(seconds: float) -> str:
        return f"{count**2 / seconds / 1e6:.3g} M pairs/s"

    for what, own, peer, target in (
        (f"phonemic matrix of {count:,} words, one thread", one, peer_one, "3×"),
        ("the same, two threads", two, peer_two, "3×"),
        ("edit matrix, one thread", edit, peer_one, ""),
    ):
        yield what, f"{rate(own)}: {peer / own:.1f}× rapidfuzz ({rate(peer)})", target
    yield "phonemic against weighted-levenshtein", f"{slow / one:,.0f}× ({rate(slow)})", "500×"
    yield "two threads against one", f"{one / two:.2f}×", "1.7×"
    if given["device"] == "cpu":
        least = count**2 * least_seconds(strings)
        yield "the kernel's bound, one core", f"{rate(least)}; {least / one:.0%} reached", ""

    keys = {"model": model, "lexicon": lexicon, "device": given["device"]}
    run = segscore.word_distances(**keys, out=folder / "matrix")
    yield "the same matrix written to disk", rate(count**2 / run.metrics["speed"]), ""
    keys["lexicon"] = segscore.Lexicon(dict(chosen[:: max(1, count // 3000)]))
    both = segscore.load_distances(segscore.word_distances(**keys, symmetric=True)).matrix()
    # To SciPy 0 means no edge. Adding 1 to every edge changes no choice.
    expected = minimum_spanning_tree(np.triu(both.astype(float) + 1, 1)).sum() - (len(both) - 1)
    weight = segscore.word_classes(**keys).metrics["tree_weight"]
    yield f"tree of {len(both):,} words", f"weight {weight:.2f}; SciPy's {expected:.2f}", "equal"


def least_seconds(strings: list[str]) -> float:
    """For one pair, from this core's matrix-product rate and the speed of filling new memory.

    A cell is one fused multiply-add and one add, each charged as a product's multiply-add, and a
    prefix that targets share is scored once. The logarithm is 16 more operations.
    """
    threads, square = torch.get_num_threads(), torch.rand(1024, 1024)
    torch.set_num_threads(1)
    product, fill = fastest(
        lambda: square @ square, lambda: np.ones(1 << 27, np.float32), repeats=5
    )
    torch.set_num_threads(threads)
    prefixes = {text[: end + 1] for text in strings for end in range(len(text))}
    cells = np.mean([len(text) for text in strings]) * len(prefixes) / len(strings)
    return (2 * cells + 16) * product / 1024**3 + fill / (1 << 27)


def cmudict_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Whole processes, from start-up to files."""
    device, small = given["device"], folder / "small.dict"
    keys = {"model": given["model"], "lexicon": CMUDICT, "top": 20, "device": device}
    small.write_text("".join(CMUDICT.read_text().splitlines(keepends=True)[:500]))
    command("classes", **{**keys, "lexicon": small}, out=folder / "compiled")
    two = command("distance", 2, **keys, out=folder / "two")
    words = json.loads((folder / "two/metrics.json").read_text())["words"]
    measured = f"{two.seconds:.0f} s, {two.peak_mb:.0f} MB"
    yield f"all {words:,} words of CMUdict, top=20, two cores", measured, "180 s, 2,000 MB"
    if device == "cpu" and thread_count(0) > 1:
        one = command("distance", 1, **keys, out=folder / "one")
        yield "two cores against one", f"{one.seconds / two.seconds:.2f}×", "1.7×"
    done = command("classes", 2, distances=folder / "two", device=device, out=folder / "classes")
    found = json.loads((folder / "classes/metrics.json").read_text())
    sizes = f"{found['classes']:,} classes, the largest of {found['largest_class']:,}"
    yield "its classes", f"{done.seconds:.0f} s, {done.peak_mb:.0f} MB; {sizes}", "600 s"


def mistake_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Homophones are no mistake of sound, and any distance finds them, so they are left out."""
    device = given["device"]
    model = given["mandarin"] or folder / "hsk"
    if not given["mandarin"]:
        lexicon = HSK / "lexicon.pinyin"
        segscore.train(HSK / "train", lexicon, units="pinyin", device=device, out=model)
    for lexicon in HSK / "lexicon-910.pinyin", HSK / "lexicon.pinyin":
        keys = {"lexicon": lexicon, "device": device}
        decoded = segscore.decode(model, HSK / "test", isolated=True, **keys)
        with open(decoded.out / "results.jsonl", encoding="utf-8") as lines:
            pairs = [(record["reference"], record["text"]) for record in map(json.loads, lines)]
        tables = [
            segscore.load_distances(segscore.word_distances(model, method=method, **keys))
            for method in ("phonemic", "edit")
        ]
        numbers = {word: number for number, word in enumerate(tables[0].words)}
        phonemic, edit = (found.matrix() for found in tables)
        errors = [(numbers[a], numbers[b]) for a, b in pairs if b in numbers]
        errors = [error for error in errors if edit[error] > 0]
        shares = [np.mean([among(m, *error) for error in errors]) for m in (phonemic, edit)]
        what = f"hsk, {len(numbers):,} words: of {len(errors)} errors, in the {NEAREST} nearest"
        yield what, "phonemic {:.1%}, unit-cost edit {:.1%}".format(*shares), "phonemic higher"


def among(matrix: np.ndarray, right: int, wrong: int) -> float:
    """The chance that `wrong` is among the nearest to `right`, if ties are broken at random."""
    others, distance = np.delete(matrix[right], right), matrix[right, wrong]
    return float(np.clip((NEAREST - (others < distance).sum()) / (others == distance).sum(), 0, 1))


def main() -> None:
    parts = {"matrix": matrix_rows, "cmudict": cmudict_rows, "mistakes": mistake_rows}
    given = options(__doc__, parts=",".join(parts), model="english", mandarin="", words="20000")
    for part in given["parts"].split(","):
        with scratch() as folder:
            table(["what", "measured", "target"], list(parts[part](given, folder)))


if __name__ == "__main__":
    main()
