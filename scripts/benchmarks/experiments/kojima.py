"""Kojima and others: feedback, new words from one example, and learnt against real phones."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import DATA
from scipy.stats import entropy

import segscore
from experiments.bench import Bench, Row, share, utterances
from segscore.records.utterances import Utterance

PAPER = "Kojima and others"
DIFFERENCES = "the paper has no experiment. These are ten English digits from six speakers."
FSDD = DATA / "fsdd"
DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
FOLDS, LEARNT_TAKES, EXAMPLE_TAKE = 3, range(5, 11), 11


def takes(*numbers: int) -> list[Utterance]:
    """Those takes of every digit by every speaker, from the training split."""
    return [u for u in utterances(FSDD / "train") if int(u.id.rpartition("_")[2]) in numbers]


def new_words(bench: Bench, test: Path, **keys: int) -> Iterator[Row]:
    """Each digit in turn is new. Each speaker then gives one example, and all ten words compete."""
    right, total = Counter(), Counter()
    said, examples = {each.id: each for each in utterances(test)}, takes(EXAMPLE_TAKE)
    for fold in range(FOLDS):
        new, name = DIGITS[fold::FOLDS], f"kojima/fold-{fold}"
        old = bench.corpus(f"{name}-old", [u for u in takes(*LEARNT_TAKES) if u.text not in new])
        model = bench.job("discover", name, corpus=old, **keys).out
        for speaker in sorted({each.speaker for each in examples}):
            own = bench.corpus(f"{name}-{speaker}", [u for u in examples if u.speaker == speaker])
            larger = segscore.discover(own, model=model, device=bench.device)
            for result in segscore.decode(larger, test, isolated=True).results():
                spoken = said[result.id]
                kind = "old" if spoken.text not in new else spoken.speaker == speaker
                right[kind] += result.text == spoken.text
                total[kind] += 1
    for kind, what in (
        (True, "new words from one example, said again by its speaker"),
        (False, "the same, said by the five other speakers"),
        ("old", "the old words beside them"),
    ):
        yield Row(what, share(right[kind], total[kind]))


def against_phones(learnt: segscore.Run, real: segscore.Run) -> Iterator[Row]:
    """Two alignments of one corpus, compared every 10 ms where both hear speech."""
    together, near, edges = Counter(), 0, 0
    for ours, theirs in zip(learnt.results(), real.results(), strict=True):
        a, b = (
            {
                t: s.symbol
                for s in r.phones
                for t in range(*np.rint(100 * np.cumsum(s[1:3])).astype(int))
            }
            for r in (ours, theirs)
        )
        together.update((a[t], b[t]) for t in a.keys() & b.keys())
        starts = np.array([span.start for span in ours.phones[1:]])
        near += sum((abs(starts - span.start) < 0.025).any() for span in theirs.phones[1:])
        edges += len(theirs.phones) - 1
    phonemes, phones = (sorted(set(side)) for side in zip(*together, strict=True))
    table = np.array([[together[a, b] for b in phones] for a in phonemes])
    each = entropy(table.sum(0)) + entropy(table.sum(1))
    yield Row(
        f"{len(phonemes)} learnt phonemes against {len(phones)} real phones",
        f"purity {table.max(1).sum() / table.sum():.0%} of frames "
        f"({table.sum(0).max() / table.sum():.0%} with one phoneme); "
        f"normalised mutual information {2 * (1 - entropy(table.ravel()) / each):.2f}; "
        f"{near / edges:.0%} of inner boundaries found within 20 ms",
    )
    best = sorted((phones[row.argmax()], row.max() / row.sum()) for row in table)
    yield Row("each phoneme's commonest phone", ", ".join(f"{p} {part:.0%}" for p, part in best))


def rows(bench: Bench) -> Iterator[Row]:
    for feedback in (0, 1):
        run = bench.job(
            "discover", f"kojima/feedback-{feedback}", preset="kojima", feedback=feedback
        )
        found = run.metrics
        yield Row(
            f"`fsdd`, `feedback={feedback}`",
            f"{share(found['top_1'] * found['scored'], found['scored'])}; Level I's confusion "
            f"{found['level_1']['confusion']:.2%}, Level III's disagreement "
            f"{found['level_3']['disagreement']:.2%}",
        )
    lexicon = DATA / "cmudict/cmudict.dict"
    keys = {"corpus": bench.corpus("kojima/few", takes(*LEARNT_TAKES)), "vocabulary": "heard"}
    real = bench.job("train", "kojima/real", lexicon=lexicon, discriminative=0, **keys)
    yield from against_phones(
        *(
            bench.job("align", f"{r.out}-aligned", model=r.out, corpus=FSDD / "test")
            for r in (run, real)
        )
    )
    yield from new_words(bench, FSDD / "test")
