"""The same jobs with today's code and the first release's, as whole processes on one core.

    scripts/benchmark first_release [baseline=CHECKOUT] [repeats=3]

Both use the first release's English model. `distances` compares the matrix and nearest words.
"""

import itertools
import json
import os
import statistics
from collections.abc import Callable
from pathlib import Path

from harness import BASELINE, DATA, baseline, command, options, process, ratio, scratch, table

AN4 = DATA / "an4"
_SEARCH = """
import timeit, torch, segscore
scores, graph = torch.randn(16, 300, 30, 50), segscore.Graph.fully_connected(torch.randn(50, 50))
search = lambda: segscore.semi_markov_search(scores, graph, threads=1)
print(sorted(timeit.repeat(search, number=1, repeat=21))[10])
"""


def main() -> None:
    given = options(__doc__, baseline="", repeats="3")
    with scratch() as folder:
        with baseline(given, folder):
            model = Path(os.environ["PYTHONPATH"], "segscore/bundled/english")
        outs = (folder / str(number) for number in itertools.count())
        keys = {"model": model, "corpus": AN4 / "train", "lexicon": AN4 / "etc/an4.dic"}

        def job(name: str, **more: Path) -> tuple[float, str]:
            seconds = command(name, 1, **keys, **more, out=(out := next(outs))).seconds
            metrics = json.loads((out / "metrics.json").read_text())
            return seconds, f", {metrics['wer']:.2%} WER" if "wer" in metrics else ""

        jobs: dict[str, Callable[[], tuple[float, str]]] = {
            "decoding `an4/train`": lambda: job("decode", lm=AN4 / "etc/an4.lm"),
            "aligning it": lambda: job("align"),
            "the exact search alone": lambda: (float(process("-c", _SEARCH, cores=1).output), ""),
        }
        rows = []
        for what, run in jobs.items():
            new, old = [], []
            for _ in range(1 + int(given["repeats"])):  # the first turn compiles
                new.append(run())
                with baseline(given, folder):
                    old.append(run())
            times = [[seconds for seconds, _ in side[1:]] for side in (new, old)]
            cells = (
                f"{statistics.median(own):.3g} s{side[0][1]}"
                for own, side in zip(times, (new, old), strict=True)
            )
            rows.append([what, *cells, ratio(*times, 2)])
    table(["what", "now", BASELINE, "ratio of times"], rows)


if __name__ == "__main__":
    main()
