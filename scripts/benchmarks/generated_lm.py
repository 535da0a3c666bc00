"""Writes a large 4-gram ARPA model over given words, to measure memory and speed with.

scripts/benchmark generated_lm out=FILE [words=FILE] [ngrams=20000000]

`words` is an ARPA model, whose words and unigram probabilities are taken. The new model is a
Kneser-Ney estimate from random text in which each word favours a few successors. So it is
normalised and shaped like a real one, but it knows no English.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from harness import DATA, options

from segscore.lm.arpa import read_arpa
from segscore.lm.kneser_ney import estimate_kneser_ney
from segscore.lm.ngrams import END, LN_10, LOG10_ZERO, START, UNKNOWN, NgramModel
from segscore.lm.sentences import Sentences

ORDER, SENTENCE, SUCCESSORS = 4, 20, 64


def generated_lm(words: Sequence[str], weights: np.ndarray, ngrams: int) -> NgramModel:
    """A model of `ngrams` n-grams, or up to 2% more. `weights` are word frequencies."""
    sentences = ngrams // (2 * SENTENCE)
    for _ in range(20):
        lm = estimate_kneser_ney(_text(words, weights / weights.sum(), max(sentences, 1)), ORDER)
        if ngrams <= (found := sum(lm.counts)) <= 1.02 * ngrams + 100:
            return lm
        sentences = int(sentences * (1.01 * ngrams / found) ** 1.1) + 1
    sys.exit(f"{len(words)} words are too few for {ngrams} n-grams")


def _text(words: Sequence[str], chances: np.ndarray, sentences: int) -> Sentences:
    rng = np.random.default_rng(0)
    favoured = rng.choice(len(words), (len(words), SUCCESSORS), p=chances)
    rows = rng.choice(len(words), (sentences, SENTENCE + 2), p=chances).astype(np.int32)
    for place in range(2, SENTENCE + 1):
        led = rng.random(sentences) < 0.5
        ranks = (SUCCESSORS * rng.random(led.sum()) ** 3).astype(int)
        rows[led, place] = favoured[rows[led, place - 1], ranks]
    rows += 3
    rows[:, 0], rows[:, -1] = 0, 1
    return Sentences([START, END, UNKNOWN, *words], rows.ravel())


def write_arpa(lm: NgramModel, path: Path) -> None:
    spelt = np.array(lm.vocabulary, object)
    parents = np.append(0, np.repeat(np.arange(len(lm.words), dtype="i4"), np.diff(lm.first)))
    with open(path, "w", encoding="utf-8") as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {n}={count}\n" for n, count in enumerate(lm.counts, 1))
        for order in range(1, lm.order + 1):
            file.write(f"\n\\{order}-grams:\n")
            line = "%.6f\t" + " ".join(["%s"] * order) + "\t%.6f" * (order < lm.order) + "\n"
            for low in range(lm.levels[order], lm.levels[order + 1], 100_000):
                above = nodes = np.arange(low, min(low + 100_000, lm.levels[order + 1]))
                columns = [(lm.backoffs[nodes] / LN_10).tolist()] * (order < lm.order)
                for _ in range(order):
                    columns.insert(0, spelt[lm.words[above]].tolist())
                    above = parents[above]
                log_probs = np.maximum(lm.log_probs[nodes] / LN_10, LOG10_ZERO).tolist()
                file.writelines(map(line.__mod__, zip(log_probs, *columns, strict=True)))
        file.write("\n\\end\\\n")


def main() -> None:
    novels = str(DATA / "librispeech/novels.arpa.gz")
    given = options(__doc__, out="", words=novels, ngrams="20000000")
    if not given["out"]:
        sys.exit(__doc__)
    source = read_arpa(given["words"])
    words = [word for word in source.vocabulary if word not in (START, END, UNKNOWN)]
    weights = np.exp([source.log_probability([word]) for word in words])
    lm = generated_lm(words, weights, int(given["ngrams"]))
    write_arpa(lm, Path(given["out"]))
    print(f"{given['out']}: {sum(lm.counts):,} n-grams, by order {lm.counts}")


if __name__ == "__main__":
    main()
