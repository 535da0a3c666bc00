"""Vintsyuk: speech to senses through every level, on AN4's forms."""

from collections.abc import Iterator
from pathlib import Path

from harness import DATA

import segscore
from experiments.bench import Bench, Row, share

PAPER = "Vintsyuk"
DIFFERENCES = (
    "the paper reports no experiment. The senses are those of `examples/an4.gram`, which was "
    "written from AN4's training transcripts. A transcript outside it counts as wrong."
)
AN4, GRAMMAR = DATA / "an4", Path(__file__).resolve().parents[3] / "examples/an4.gram"
LOWEST_LEVELS = {
    "whole phones of Gaussians": {"epochs": 0},
    "the paper's microphonemes and diphones": {"family": "microphoneme", "diphones": True},
    "the paper's level zero": {"family": "discrete"},
}


def understood(run: segscore.Run) -> str:
    found = run.metrics
    forms, types = (share(found[key], found["scored"]) for key in ("forms_right", "senses_right"))
    return f"whole forms {forms}; sentence types {types}"


def rows(bench: Bench) -> Iterator[Row]:
    run = bench.job("train", "vintsyuk/own", preset="vintsyuk", grammar=GRAMMAR)
    yield Row("the default recipe, adapted to the speaker", understood(run))
    keys = {"model": run.out, "corpus": AN4 / "test", "grammar": GRAMMAR}
    yield Row("the same in one pass", understood(bench.job("decode", "vintsyuk/once", **keys)))
    keys = {"corpus": AN4 / "train", "lexicon": AN4 / "etc/an4.dic"}
    keys |= {"test": AN4 / "test", "grammar": GRAMMAR}
    for number, (what, family) in enumerate(LOWEST_LEVELS.items()):
        yield Row(what, understood(bench.job("train", f"vintsyuk/{number}", **keys, **family)))
