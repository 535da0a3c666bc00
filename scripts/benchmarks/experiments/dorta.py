"""D'Orta: the two distances side by side, and preselection through the classes."""

import importlib.resources
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pypinyin
from harness import DATA, command, ratio
from scipy.stats import spearmanr

import segscore
from experiments.bench import Bench, Row, utterances
from segscore.lexicons.pinyin import convert_pinyin

PAPER = "D'Orta"
DIFFERENCES = (
    "Mandarin words, not Italian. The paper leaves preselection to future work, so it has no "
    "figure for it. The large list is filled up from jieba's dictionary."
)
HSK = DATA / "hsk"
WORDS, SHORT_LIST = 100_000, 1000


def large_lexicon(bench: Bench, first: list[str]) -> Path:
    """The lines `first`, then `hsk`'s, then jieba's commonest words: no two said alike."""
    if (path := bench.folder / "dorta/words.pinyin").exists():
        return path

    def candidates() -> Iterator[list[str]]:
        yield from map(str.split, first + (HSK / "lexicon.pinyin").read_text("utf-8").splitlines())
        text = (importlib.resources.files("jieba") / "dict.txt").read_text("utf-8")
        for word, _, _ in sorted(map(str.split, text.splitlines()), key=lambda row: -int(row[1])):
            if 2 <= len(word) == len(syllables := pypinyin.lazy_pinyin(word, errors="ignore")):
                yield [word, *syllables]

    lines, words = {}, set()
    for word, *syllables in candidates():
        try:
            units = convert_pinyin(syllables)
        except segscore.InputError:
            continue
        if word not in words and units not in lines:
            lines[units] = " ".join([word, *syllables])
            words.add(word)
        if len(lines) == WORDS:
            break
    return bench.file("dorta/words.pinyin", lines.values())


def distances(bench: Bench, model: Path) -> Iterator[Row]:
    matrices, seconds = [], []
    keys = {"lexicon": HSK / "lexicon-910.pinyin", "device": bench.device, "threads": 1}
    for more in ({}, {"corpus": HSK / "test"}, {}):  # the first loads the kernels
        start = time.process_time()
        run = segscore.word_distances(model, **keys, **more)
        seconds.append(time.process_time() - start)
        matrices.append(np.array(segscore.load_distances(run).matrix()))
    _, acoustic, phonemic = matrices
    for each in (acoustic, phonemic):
        np.fill_diagonal(each, np.inf)
    pairs = list(zip(acoustic, phonemic, strict=True))
    ranks = np.mean([spearmanr(a, b).statistic for a, b in pairs])
    common = np.mean([len({*a.argsort()[:10]} & {*b.argsort()[:10]}) for a, b in pairs])
    yield Row(
        "the two distances among 910 words: cost, phonemic over acoustic",
        f"{seconds[2] / seconds[1]:.3f} ({seconds[2]:.2f} and {seconds[1]:.1f} CPU s)",
        "0.07; the acoustic took 20 hours",
    )
    yield Row("their agreement", f"rank correlation {ranks:.2f}; {common:.1f} of the 10 nearest")


def preselection(bench: Bench, repeats: int) -> Iterator[Row]:
    model = bench.job("train", "hsk", preset="hsk").out
    lexicon = large_lexicon(bench, (HSK / "lexicon-910.pinyin").read_text("utf-8").splitlines())
    classes = bench.job("classes", "dorta/classes", model=model, lexicon=lexicon)
    made = classes.metrics
    yield Row(
        f"classes of {made['words']:,} words", f"{made['classes']:,}, in {made['seconds']:.0f} s"
    )
    keys = {"model": model, "corpus": HSK / "test", "lexicon": lexicon, "isolated": True}
    ways = {"all": {}, "short": {"preselect": SHORT_LIST, "classes": classes.out}}
    one = bench.corpus("dorta/one", utterances(HSK / "test")[:1])

    def seconds(more: dict[str, Any]) -> tuple[float, float]:
        """Of the whole process, and less that of one which hears a single word."""
        out = {"out": bench.folder / "dorta/timed", "overwrite": True, "device": bench.device}
        whole, start = (
            command("decode", cores=1, **keys | corpus, **more, **out).cpu_seconds
            for corpus in ({}, {"corpus": one})
        )
        return whole, whole - start

    full, short = (bench.job("decode", f"dorta/{n}", **keys, **ways[n]).metrics for n in ways)
    slow, fast = np.transpose([[*map(seconds, ways.values())] for _ in range(repeats)], (1, 2, 0))
    yield Row(
        "among them, without preselection",
        f"{full['top_1']:.1%} right, {np.median(slow[0]):.1f} CPU s",
    )
    yield Row(
        f"`preselect={SHORT_LIST}`",
        f"{short['top_1']:.1%} right, {ratio(slow[0], fast[0], 2)} as fast; start-up aside, "
        f"{ratio(slow[1], fast[1], 2)}; the list holds the word {short['shortlist_recall']:.1%} "
        "of the time",
    )


def rows(bench: Bench) -> Iterator[Row]:
    own = bench.job("train", "dorta/discrete", preset="dorta")
    yield from distances(bench, own.out)
    yield from preselection(bench, bench.repeats)
