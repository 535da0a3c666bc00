"""`Aligner` and `Recognizer` on one utterance at a time, with the English model, on one core.

scripts/benchmark engines [repeats=3] [step=1]

`step=N` takes every Nth utterance of `librispeech/dev`. Loading is not timed, nor is a first round.
"""

import statistics
import time
from collections.abc import Callable

from harness import DATA, options, table

import segscore
from segscore.audio.reading import read_samples
from segscore.corpora.layouts import read_corpus
from segscore.decoding.error_rates import ErrorRates
from segscore.settings.runtime import Reading


def measure(
    search: Callable[[segscore.Audio], segscore.Result], said: list[segscore.Audio], repeats: int
) -> list[str]:
    seconds = sum(len(audio.samples) / audio.rate for audio in said)
    speeds = []
    for _ in range(1 + repeats):
        start = time.process_time()
        results = [search(audio) for audio in said]
        speeds.append(seconds / (time.process_time() - start))
    rates = ErrorRates()
    for audio, result in zip(said, results, strict=True):
        rates.add(audio.text.split(), [word.symbol for word in result.words if word.duration])
    speeds = speeds[1:]
    spread = f"{statistics.median(speeds):.0f} ({min(speeds):.0f} to {max(speeds):.0f})"
    return [spread, f"{rates.words.rate:.2%}"]


def main() -> None:
    given = options(__doc__, repeats="3", step="1")
    folder, repeats = DATA / "librispeech", int(given["repeats"])
    utterances = read_corpus(folder / "dev", Reading())[:: int(given["step"])]
    said = [segscore.Audio(*read_samples(each, Reading())[:2], each.text) for each in utterances]
    keys = {"device": given["device"], "threads": 1}
    aligner = segscore.Aligner("english", **keys)
    recognizer = segscore.Recognizer("english", lm=folder / "novels.arpa.gz", **keys)
    rows = [
        ["`Aligner.align`", *measure(aligner.align, said, repeats)],
        ["`Recognizer.decode`", *measure(recognizer.decode, said, repeats)],
    ]
    table(["call", "times real time", "words wrong, or given no time"], rows)


if __name__ == "__main__":
    main()
