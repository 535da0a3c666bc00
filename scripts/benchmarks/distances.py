"""Word distances, nearest words and classes, beside rapidfuzz.

    scripts/benchmark distances
        [parts=matrix,cmudict,cores,million,edit,query,work,substitutions,hsk]

`model` is an English model, and `decoded` its decode of librispeech/dev; `mandarin` is a model of
hsk/train. The last two are made if they are not given.
`words=3000` makes a smaller matrix. A whole process is timed `repeats` times, in turns with its
rival, and the median counts; the million entries are timed once.
"""

import random
from collections.abc import Iterator
from pathlib import Path

import mistakes
import nearest
import numpy as np
import torch
from harness import in_turns, medians, options, ratio, scratch, table
from nearest import CMUDICT, Row
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist
from scipy.sparse.csgraph import minimum_spanning_tree
from weighted_levenshtein import lev

import segscore
from segscore.distance.measures import Measure, make_edit_measure, make_phonemic_measure
from segscore.settings.runtime import Runtime


def matrix_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """Every rival fills a new matrix in memory, from one pronunciation of each word."""
    model = segscore.load_model(given["model"])
    entries = list(model.fit_lexicon(segscore.read_lexicon(CMUDICT))[0].entries.items())
    chosen = sorted(random.Random(0).sample(entries, int(given["words"])))
    lexicon = segscore.Lexicon({word: ways[:1] for word, ways in chosen})
    letters = {phone: chr(48 + number) for number, phone in enumerate(lexicon.phones)}
    strings = ["".join(map(letters.get, ways[0].phones)) for _, ways in chosen]
    count, phonemic = len(strings), make_phonemic_measure(model.sources, lexicon)

    def ours(measure: Measure, threads: int) -> torch.Tensor:
        runtime = Runtime(device=given["device"], threads=threads)
        return measure.table(False, runtime).rows(np.arange(count)).cpu()

    def rapidfuzz(threads: int) -> np.ndarray:
        return cdist(strings, strings, scorer=Levenshtein.distance, workers=threads)

    costs = np.random.default_rng(0).uniform(0.5, 1, (130, 128)).round(3)
    some = strings[:: max(1, count // 10)]

    def weighted() -> list[list[float]]:
        return [[lev(a, b, costs[128], costs[129], costs[:128]) for b in strings] for a in some]

    unit = make_edit_measure(None, lexicon)
    equal = np.array_equal(ours(unit, 0).numpy(), rapidfuzz(-1))
    yield "method=edit equals rapidfuzz", "yes" if equal else "NO", "yes"
    ours(phonemic, 0)
    one, two, peer_one, peer_two, edit, slow = in_turns(
        lambda: ours(phonemic, 1),
        lambda: ours(phonemic, 2),
        lambda: rapidfuzz(1),
        lambda: rapidfuzz(2),
        lambda: ours(unit, 1),
        weighted,
    )
    slow *= count / len(some)

    def rate(seconds: float | np.ndarray) -> str:
        return f"{count**2 / np.median(seconds) / 1e6:.3g} M pairs/s"

    for what, own, peer, target in (
        (f"phonemic matrix of {count:,} words, one thread", one, peer_one, "3×"),
        ("the same, two threads", two, peer_two, "3×"),
        ("edit matrix, one thread", edit, peer_one, ""),
    ):
        yield what, f"{rate(own)}: {ratio(peer, own)} rapidfuzz ({rate(peer)})", target
    yield "phonemic against weighted-levenshtein", ratio(slow, one, 0), "500×"
    yield "two threads against one", ratio(one, two, 2), "1.7×"
    if given["device"] == "cpu":
        least = count**2 * least_seconds(strings)
        reached = f"{rate(least)}; {least / np.median(one):.0%} reached"
        yield "the kernel's bound, one core", reached, ""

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
    product, fill = medians(
        lambda: square @ square, lambda: np.ones(1 << 27, np.float32), repeats=5
    )
    torch.set_num_threads(threads)
    prefixes = {text[: end + 1] for text in strings for end in range(len(text))}
    cells = np.mean([len(text) for text in strings]) * len(prefixes) / len(strings)
    return (2 * cells + 16) * product / 1024**3 + fill / (1 << 27)


def main() -> None:
    parts = {
        "matrix": matrix_rows,
        "cmudict": nearest.cmudict_rows,
        "cores": nearest.core_rows,
        "million": nearest.million_rows,
        "edit": nearest.edit_rows,
        "query": nearest.query_rows,
        "work": nearest.work_rows,
        "substitutions": mistakes.substitution_rows,
        "hsk": mistakes.mandarin_rows,
    }
    inputs = dict.fromkeys(("decoded", "mandarin"), "")
    sizes = {"words": "20000", "repeats": "3", "stride": "1"}
    given = options(__doc__, parts=",".join(parts), model="english", **inputs, **sizes)
    for part in given["parts"].split(","):
        with scratch() as folder:
            table(["what", "measured", "target"], list(parts[part](given, folder)))


if __name__ == "__main__":
    main()
