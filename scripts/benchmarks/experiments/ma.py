"""Ma and others: continuous Mandarin from 120 sentences, under a grammar of about 180 words."""

import json
import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from harness import DATA

from experiments.bench import Bench, Row, utterances

PAPER = "Ma and others"
DIFFERENCES = (
    "read news of 8 words a sentence, not software commands. The paper's grammar and its "
    "perplexity are unpublished; ours are made from the test sentences."
)
AISHELL = DATA / "aishell"
WORDS, SLOT = 180, 10


class Task(NamedTuple):
    corpus: Path
    words: int
    grammars: dict[str, tuple[Path, float]]  # each with its perplexity on `corpus`


def command_task(bench: Bench, split: str) -> Task:
    """The split's first sentences that have `WORDS` different words, and two grammars of them.

    In `slots`, the words are dealt at random into classes of `SLOT`. Each sentence gives a pattern,
    in which any word of a class may stand for another, as in a grammar of commands.
    """
    said, words = [], set()
    for utterance in utterances(AISHELL / split):
        if len(words) < WORDS:
            said.append(utterance)
            words.update(utterance.text.split())
    order = random.Random(0).sample(sorted(words), len(words))
    classes = [order[i :: len(order) // SLOT] for i in range(len(order) // SLOT)]
    slots = {word: i for i, own in enumerate(classes) for word in own}
    patterns = [tuple(slots[word] for word in each.text.split()) for each in said]
    distinct = dict.fromkeys(patterns)
    sentences = (" ".join(f"<c{i}>" for i in pattern) for pattern in distinct)
    rules = {
        "slots": [
            f"public <sentence> = {' | '.join(sentences)};",
            *(f"<c{i}> = {' | '.join(own)};" for i, own in enumerate(classes)),
        ],
        "loop": [f"public <sentence> = ({' | '.join(order)})+;"],
    }
    spoken = sum(map(len, patterns))
    choices = sum(math.log(len(classes[i])) for pattern in patterns for i in pattern)
    # For each word. A loop is counted by its words alone, as is usual.
    perplexity = {"slots": math.exp((choices + len(said) * math.log(len(distinct))) / spoken)}
    grammars = {}
    for name, lines in rules.items():
        path = bench.file(f"ma/{split}-{name}.gram", ["#JSGF V1.0 UTF-8;", "grammar ma;", *lines])
        grammars[name] = path, perplexity.get(name, len(words))
    return Task(bench.corpus(f"ma/{split}", said), len(words), grammars)


def rows(bench: Bench) -> Iterator[Row]:
    yield from ()
