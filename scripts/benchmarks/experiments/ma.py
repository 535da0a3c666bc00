"""Ma and others: continuous Mandarin from 120 sentences, under a grammar of about 180 words."""

import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from harness import DATA

import segscore
from experiments.bench import Bench, Row, share, utterances

PAPER = "Ma and others"
DIFFERENCES = (
    "read news of 8 words a sentence, not software commands. The paper's grammar and its "
    "perplexity are unpublished; ours are made from the test sentences."
)
AISHELL = DATA / "aishell"
WORDS, SLOT = 180, 10
SEARCH = {"criterion": "posterior", "lm_weight": 0, "stride": 1, "nbest": 10}  # the preset's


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


def accuracy(run: segscore.Run) -> str:
    """As the paper counts it: one less the word error rate."""
    kinds = (f"{run.metrics[kind]} {kind}" for kind in ("substitutions", "deletions", "insertions"))
    return f"{1 - run.metrics['wer']:.1%} ({', '.join(kinds)})"


def listed(run: segscore.Run, task: Task) -> str:
    said = {each.id: tuple(each.text.split()) for each in utterances(task.corpus)}
    right = sum(said[r.id] in [tuple(h.words) for h in r.nbest] for r in run.results())
    return share(right, len(said))


def rows(bench: Bench, split: str = "test") -> Iterator[Row]:
    task = command_task(bench, split)

    def decoded(name: str, model: Path, grammar: str, **keys: Any) -> segscore.Run:
        keys |= {"model": model, "corpus": task.corpus, "grammar": task.grammars[grammar][0]}
        return bench.job("decode", f"ma/{split}-{name}-{grammar}", **keys)

    own = bench.job("train", "ma/own", preset="ma").out
    even = bench.job("train", "ma/even", preset="ma", edge_weight=1).out
    what = f"{task.words} words in slots, perplexity {task.grammars['slots'][1]:.0f}: word accuracy"
    yield Row(what, accuracy(run := decoded("own", own, "slots", **SEARCH)), "97.8% and 96.7%")
    yield Row("sentences that are among the 10 best", listed(run, task))
    for what, name, model, keys in (
        ("without state weights", "even", even, SEARCH),
        ("without durations", "timeless", own, SEARCH | {"duration_weight": 0}),
        ("by likelihood, not the posterior", "likelihood", own, {"stride": 1}),
    ):
        yield Row(what, accuracy(decoded(name, model, "slots", **keys)))
    what = f"a free loop of those words, perplexity {task.words}"
    yield Row(what, accuracy(decoded("own", own, "loop", **SEARCH)))

    default = bench.job("train", "aishell", preset="aishell").out
    for grammar in ("slots", "loop"):
        yield Row(f"the default recipe, {grammar}", accuracy(decoded("default", default, grammar)))
    keys = {"corpus": AISHELL / split, "grammar": AISHELL / split / "loop.gram"}
    whole = bench.job("decode", f"ma/{split}-whole", model=default, **keys)
    what = f"the same on all 50 sentences, a loop of {whole.metrics['vocabulary']} words"
    yield Row(what, accuracy(whole))
