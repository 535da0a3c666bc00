"""Whether the nearest words are those that people mishear, and the drug names that they mix up.

    scripts/benchmark mishearings [parts=listeners,names] [model=english]

The listener's costs are fitted to the very pairs that measure them. So here they are fitted again
in `folds` folds, each without the pairs of the spoken words that it is tested on. The measures of
sound and spelling were chosen on every other pair of `drug_names.tsv`; the rest are counted here.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, options, scratch, table
from nearest import CMUDICT, LM, Row

import segscore
from segscore.distance.comparison import Comparison
from segscore.kernels.pair_scores.operands import split_keys
from segscore.settings.distances import Measuring, Weighing
from segscore.settings.jobs import Pronouncing
from segscore.settings.runtime import Reading, Runtime

sys.path.append(str(Path(__file__).parents[1]))
from make_listener_costs import Mishearings, write_costs

Pairs = Sequence[tuple[str, str]]


def count_hits(found: segscore.Distances, pairs: Pairs, top: int) -> float:
    """Count the pairs whose second word is among the first's `top` nearest. Ties share a place."""
    rows, columns = ({w: i for i, w in enumerate(axis)} for axis in (found.queries, found.words))
    matrix, hits = found.matrix(), 0.0
    for word, other in pairs:
        row = matrix[rows[word]]
        rivals = np.delete(row, columns[word]) if word in columns else row
        distance = row[columns[other]]
        hits += np.clip((top - (rivals < distance).sum()) / (rivals == distance).sum(), 0, 1)
    return hits


def describe_share(hits: float, count: int) -> str:
    share = hits / count
    return f"{share:.1%} ± {196 * (share * (1 - share) / count) ** 0.5:.1f} points (95%)"


def listener_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    data = Mishearings(DATA / "confusions/pairs.tsv", CMUDICT, LM)
    model = segscore.load_model(given["model"])

    def score(pairs: Pairs, **keys: Any) -> float:
        spoken = segscore.Lexicon({word: data.lexicon.entries[word] for word, _ in pairs})
        keys |= {"queries": spoken, "device": given["device"]}
        run = segscore.word_distances(model, data.heard, **keys)
        return count_hits(segscore.load_distances(run), pairs, 10)

    count, words = len(data.pairs), len(data.heard.entries)
    yield f"mishearings within the LM's {words:,} words", f"{count} of {len(data.listed)}", ""
    for method in "phonemic", "edit":
        for lm in None, LM:
            what = f"in the 10 nearest: method={method}{' lm=' if lm else ''}"
            yield what, describe_share(score(data.pairs, method=method, lm=lm), count), ""
    spoken, folds = sorted({word for word, _ in data.pairs}), int(given["folds"])
    hits = np.zeros(2)
    for fold in range(folds):
        held = set(spoken[fold::folds])
        costs = folder / f"costs-{fold}.tsv"
        write_costs(costs, data.fit_costs([pair for pair in data.pairs if pair[0] not in held]))
        tested = [pair for pair in data.pairs if pair[0] in held]
        hits += score(tested, costs=costs), score(tested, costs=costs, lm=LM, rarity=1)
    yield "method=listener, cross-validated", describe_share(hits[0], count), ""
    yield (
        "method=listener lm=, cross-validated (the default)",
        describe_share(hits[1], count),
        "35%",
    )
    yield "the same, with the other pairs as misses", describe_share(hits[1], len(data.listed)), ""
    settings = Measuring(model=model, lexicon=data.heard), Pronouncing(), Reading()
    yield from search_rows(Comparison(*settings, weighing=Weighing(lm=LM)))


def search_rows(comparison: Comparison) -> Iterator[Row]:
    """The CPU time of searching for 1,000 words, beside that of scoring all their pairs."""
    runtime, measure = Runtime(device="cpu", threads=1), comparison.measure
    every = np.arange(len(measure.words))
    rows = np.sort(np.random.default_rng(0).choice(every, 1000, replace=False))
    weighed, plain = (m.table(False, runtime) for m in (measure, replace(measure, penalties=None)))
    seconds, results = [], []
    for find in (
        lambda: plain.nearest(rows, 10, rows, every),
        lambda: weighed.nearest(rows, 10, rows, every),
        lambda: weighed.rows(rows).numpy(),
    ):
        find()
        start = time.process_time()
        results.append(find())
        seconds.append(time.process_time() - start)
    _, keys, matrix = results
    matrix[np.arange(len(rows)), rows] = np.inf
    same = np.array_equal(split_keys(keys)[0], np.argsort(matrix, kind="stable")[:, :10])
    yield "the 10 nearest with lm= equal all pairs'", "yes" if same else "NO", "yes"
    without, searched, scanned = (f"{1e6 * each / len(rows):.0f} µs" for each in seconds)
    yield "their search, for a word", f"{searched}; without lm= {without}; all pairs {scanned}", ""


def name_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    lines = Path(__file__).with_name("drug_names.tsv").read_text().lower().splitlines()
    mixed = [tuple(line.split()) for line in lines if not line.startswith("#")]
    names = sorted({name for pair in mixed for name in pair})
    (folder / "names.txt").write_text("\n".join(names))
    pairs = [each for a, b in mixed[1::2] for each in ((a, b), (b, a))]
    inputs = {"model": given["model"], "lexicon": folder / "names.txt", "cache": folder / "cache"}
    yield f"of {len(pairs) // 2} mix-ups among {len(names)} names, both ways", "", ""
    for keys in (
        {"guesses": 1},
        {"guesses": 3},
        {"similarity": True, "guesses": 1},
        {"similarity": True},
        {"spelling": 1},
        {"spelling": 0.5},
    ):
        run = segscore.word_distances(**inputs, **keys, device=given["device"])
        found = segscore.load_distances(run)
        nearness = -np.sort(found.matrix())[:, 1:6].mean(1)
        bias = np.corrcoef(nearness, [len(name) for name in found.words])[0, 1]
        share = count_hits(found, pairs, 5) / len(pairs)
        what = " ".join(f"{key}={value}".lower() for key, value in keys.items())
        yield what, f"{share:.1%} in the 5 nearest; nearness against length, r = {bias:.2f}", ""
    similarities = 1 - found.matrix()
    known = similarities[tuple(np.array([list(map(found.words.index, p)) for p in pairs]).T)]
    every = similarities[np.triu_indices(len(names), 1)]
    for least in 0.5, 0.7:
        shares = f"{(known > least).mean():.1%} of the mix-ups, {(every > least).mean():.2%} of all"
        yield f"pairs above {least}, with {what}", shares, ""


def main() -> None:
    parts = {"listeners": listener_rows, "names": name_rows}
    given = options(__doc__, parts=",".join(parts), model="english", folds="5")
    for part in given["parts"].split(","):
        with scratch() as folder:
            table(["what", "measured", "target"], list(parts[part](given, folder)))


if __name__ == "__main__":
    main()
