"""Each paper's own experiment, with the paper's figure beside ours.

    scripts/benchmark papers [parts=ma,dorta,vicenzi,kojima,vintsyuk] [keep=FOLDER] [repeats=1]

`keep` keeps the models, grammars and word lists, and a second run reuses what has finished.
"""

import importlib
import os
from pathlib import Path

from experiments.bench import Bench
from harness import DATA, options, scratch, table

PARTS = ("ma", "dorta", "vicenzi", "kojima", "vintsyuk")


def main() -> None:
    given = options(__doc__, parts=",".join(PARTS), keep="", repeats="1")
    if unknown := set(parts := given["parts"].split(",")) - set(PARTS):
        raise SystemExit(f"no such part: {min(unknown)}. The parts: {', '.join(PARTS)}")
    os.environ["SEGSCORE_DATA"] = str(DATA)  # for the presets
    with scratch() as temporary:
        folder = Path(given["keep"] or temporary).absolute()
        bench = Bench(folder, given["device"], int(given["repeats"]))
        for part in parts:
            experiment = importlib.import_module(f"experiments.{part}")
            table([experiment.PAPER, "segscore", "the paper"], list(experiment.rows(bench)))
            print(f"The data differ: {experiment.DIFFERENCES}\n", flush=True)


if __name__ == "__main__":
    main()
