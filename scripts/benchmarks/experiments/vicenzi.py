"""Vicenzi and Sciarra: diphones against whole-word templates, on LPC cepstra."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import DATA, command

import segscore
from experiments.bench import Bench, Row, cut_words, share, utterances

PAPER = "Vicenzi and Sciarra"
DIFFERENCES = (
    "910 Mandarin words of any initial, not Italian names that all begin with B; training is on "
    "isolated words, not sentences. `hsk` has one take of a word, so templates use other corpora."
)
HSK, CMUDICT = DATA / "hsk", DATA / "cmudict/cmudict.dict"
FRONT_END = {"features": "lpcc", "sample_rate": 10000, "frame_ms": 25.6, "deltas": 0}
_LEAST_SECONDS = 0.25  # of a word that is cut from a sentence


def large_vocabulary(bench: Bench) -> Iterator[Row]:
    run = bench.job("train", "vicenzi/hsk", preset="vicenzi")
    found = run.metrics
    yield Row("`hsk`, 910 words", share(found["top_1"] * found["scored"], found["scored"]), "78%")
    rates = ", ".join(f"{100 * found[f'top_{n}']:.1f}" for n in range(1, 11))
    yield Row("within the best 1 to 10, %", rates, "near the templates' 97% at 10")
    keys = {"corpus": HSK / "test", "lexicon": HSK / "lexicon-910.pinyin", "isolated": True}
    keys |= {"out": bench.folder / "vicenzi/timed", "overwrite": True, "device": bench.device}
    timed = command("decode", cores=1, model=run.out, **keys)
    yield Row(
        "time and memory, whole process on one core",
        f"{timed.cpu_seconds:.1f} CPU s for {found['test']['audio_seconds']:.0f} s of audio; "
        f"{timed.peak_mb:.0f} MB",
    )
    model = segscore.load_model(run.out)
    bank = model.acoustics
    states = int((bank.counts * bank.state_counts)[2:].sum())
    size = f"{bank.units - 2} halves and steady parts, {states:,} spectral states"
    yield Row("inventory", size, "about 300 diphones, under 400 templates")


def _right(
    bench: Bench, name: str, diphones: Path, takes: list[Any], tests: list[Any]
) -> tuple[int, int]:
    """How many of `tests` the diphones get right, and templates made of one of `takes` each."""
    corpus = bench.corpus(f"vicenzi/{name}-takes", takes)
    keys = {"family": "word", "variants": 1, "rounds": 2, **FRONT_END}
    templates = bench.job("train", f"vicenzi/{name}-templates", corpus=corpus, **keys).out
    keys = {"corpus": bench.corpus(f"vicenzi/{name}-tests", tests), "isolated": True}
    keys["lexicon"] = bench.file(f"vicenzi/{name}-words.txt", (each.text for each in takes))
    runs = (
        bench.job("decode", f"vicenzi/{name}-by-{model.name}", model=model, **keys)
        for model in (diphones, templates)
    )
    first, second = (round(run.metrics["top_1"] * len(tests)) for run in runs)
    return first, second


def _compared(what: str, diphones: int, templates: int, total: int) -> Row:
    ours = f"diphones {share(diphones, total)}, templates {share(templates, total)}"
    return Row(what, ours, "78% and 85%")


def digits(bench: Bench) -> Row:
    """Each speaker has models of their own: from one take of each digit."""
    said = defaultdict(lambda: ([], []))
    for side, split in enumerate(("train", "test")):
        for utterance in utterances(DATA / "fsdd" / split):
            said[utterance.speaker][side].append(utterance)
    counts = []
    for speaker, (train, tests) in said.items():
        takes = list({each.text: each for each in train}.values())
        keys = {"corpus": bench.corpus(f"vicenzi/{speaker}", takes), "lexicon": CMUDICT}
        keys |= {"family": "diphone", "vocabulary": "heard", **FRONT_END}
        diphones = bench.job("train", f"vicenzi/{speaker}-diphones", **keys).out
        counts.append((*_right(bench, speaker, diphones, takes, tests), len(tests)))
    what = "`fsdd`: each speaker's digits, both from one take"
    return _compared(what, *map(sum, zip(*counts, strict=True)))


def from_sentences(bench: Bench, name: str, **keys: Any) -> Row:
    """Diphones from the training sentences. A template is a word's first take in them."""
    keys |= {"corpus": DATA / name / "train", "family": "diphone", **FRONT_END}
    diphones = bench.job("train", f"vicenzi/{name}-diphones", **keys).out
    known, sides = segscore.load_model(diphones).lexicon.entries, []
    for split in ("train", "test"):
        corpus = DATA / name / split
        aligned = bench.job("align", f"vicenzi/{name}-{split}", model=diphones, corpus=corpus)
        words = cut_words(corpus, aligned)
        sides.append([w for w in words if w.end - w.start >= _LEAST_SECONDS and w.text in known])
    firsts = {each.text: each for each in reversed(sides[0])}
    tests = [each for each in sides[1] if each.text in firsts]
    takes = [firsts[word] for word in sorted({each.text for each in tests})]
    what = f"`{name}`: {len(takes)} words, cut from sentences"
    return _compared(what, *_right(bench, name, diphones, takes, tests), len(tests))


def rows(bench: Bench) -> Iterator[Row]:
    yield from large_vocabulary(bench)
    yield digits(bench)
    yield from_sentences(bench, "aishell", lexicon=DATA / "aishell/lexicon.pinyin", units="pinyin")
    yield from_sentences(bench, "arctic", lexicon=CMUDICT, vocabulary="heard")
