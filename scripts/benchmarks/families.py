"""Every family's accuracy on held-out speech, with default settings, in one table.

scripts/benchmark families [parts=fsdd,hsk,discovery] [device=cuda]
"""

import time
from collections.abc import Iterator
from typing import Any

from harness import DATA, options, scratch, table

import discovery
import segscore

Row = tuple[str, str, str, str]  # what, result, target, size and training time

CMUDICT = DATA / "cmudict/cmudict.dict"
# Each model's keys and target. Those without a lexicon are told only which word each recording is.
DIGITS = [
    ({"family": "stm", "lexicon": CMUDICT}, ""),
    ({"family": "microphoneme"}, "98%"),
    ({"family": "microphoneme", "diphones": True, "lexicon": CMUDICT}, ""),
    ({"family": "discrete", "lexicon": CMUDICT}, "95%"),
    ({"family": "diphone", "lexicon": CMUDICT}, ""),
    ({"family": "word"}, "97%"),
]
# Whole-word models cannot say a word that training never saw.
UNSEEN_WORDS = [
    ({"family": "stm"}, ""),
    ({"family": "microphoneme", "diphones": True}, ""),
    ({"family": "discrete"}, ""),
    ({"family": "diphone"}, "85%"),
]


def trained(corpus: str, **keys: Any) -> tuple[segscore.Model, str]:
    start = time.process_time()
    model = segscore.train(DATA / corpus / "train", threads=1, **keys)
    return model, f"{len(model.unit_names)} units, {time.process_time() - start:.0f} CPU s"


def name(keys: dict[str, Any]) -> str:
    return f"`{keys['family']}{' diphones=true' * keys.get('diphones', False)}`"


def right(count: float, total: int) -> str:
    return f"{count / total:.1%} ({round(count)} of {total})"


def digits(**runtime: Any) -> Iterator[Row]:
    for keys, target in DIGITS:
        model, cost = trained("fsdd", vocabulary="heard", **keys, **runtime)
        found = segscore.decode(model, DATA / "fsdd/test", isolated=True, **runtime).metrics
        result = right(found["top_1"] * found["scored"], found["scored"])
        yield f"fsdd digits, {name(keys)}", result, target, cost


def unseen_words(**runtime: Any) -> Iterator[Row]:
    folder = DATA / "hsk"
    for keys, target in UNSEEN_WORDS:
        lexicon, words = folder / "lexicon.pinyin", folder / "lexicon-910.pinyin"
        model, cost = trained("hsk", lexicon=lexicon, units="pinyin", **keys, **runtime)
        run = segscore.decode(model, folder / "test", lexicon=words, isolated=True, **runtime)
        result = right(run.metrics["top_1"] * run.metrics["scored"], run.metrics["scored"])
        result += f"; {run.metrics['top_10']:.1%} within the best 10"
        yield f"hsk words that training never saw, {name(keys)}", result, target, cost


def discovered(device: str, **_: Any) -> Iterator[Row]:
    return ((*row, "") for row in discovery.rows(device))


def main() -> None:
    parts = {"fsdd": digits, "hsk": unseen_words, "discovery": discovered}
    given = options(__doc__, parts=",".join(parts))
    if unknown := set(given["parts"].split(",")) - set(parts):
        raise SystemExit(f"no such part: {min(unknown)}. The parts: {', '.join(parts)}")
    with scratch() as cache:
        runtime = {"device": given["device"], "cache": cache}
        rows = [row for part in given["parts"].split(",") for row in parts[part](**runtime)]
    table(["test", "right", "target", "model, training"], rows)


if __name__ == "__main__":
    main()
