"""Alignment: boundaries, guessed words, wrong transcripts, long recordings, speed and training.

scripts/benchmark alignment [parts=boundaries,flags,...] [model=FOLDER] [threads=N] [device=cuda]

`chapters` trains on LibriSpeech twice, and takes longer than all the others. `trained=FOLDER`, a
model of its utterances, spares it the second time. `mfa` needs `mfa=PREFIX`: see mfa_peer.py.
"""

import runpy
import statistics
import time
from collections.abc import Callable
from typing import Any

import chapters
import hard_speech
import mfa_peer
import numpy as np
import omissions
import pronunciations
import sphinx_peer
from harness import DATA, SHARED, command, options, ratio, scratch, table

import segscore

Rows = list[list[str]]

_HOURS, _TURNS = (1, 10), 5


def boundaries(model: str, **keys: Any) -> Rows:
    """Against the times that people marked in `timit/dev`. No offset is taken off."""
    corpus, summary = DATA / "timit/dev", runpy.run_path(str(SHARED / "boundaries.py"))["summary"]
    rows = []
    with scratch() as folder:
        out = segscore.align(model, corpus, out=folder / "out", **keys).out
        for tier in ("words", "phones"):
            errors = summary(corpus / f"{tier}.ctm", out / f"{tier}.ctm", tier == "phones")
            shares = "{within_20}% within 20 ms; bias {bias_ms} ms; {matched}% matched"
            what = f"boundaries of {tier} in `timit/dev`"
            rows.append([what, f"mean error {errors['mean_ms']} ms", shares.format(**errors)])
    return rows


def memory(model: str, **keys: Any) -> Rows:
    """`librispeech/dev` over and over, as one recording with one line of text."""
    said = omissions.pieces(model, DATA / "librispeech/dev", 111, **keys)
    seconds, rows, peaks = sum(len(piece.samples) for piece in said) / omissions.RATE, [], []
    for hours in _HOURS:
        count = int(np.ceil(3600 * hours / seconds * len(said)))
        with scratch() as folder:
            starts = omissions.write([said[i % len(said)] for i in range(count)], folder / "a.wav")
            used = command("align", model=model, corpus=folder / "a.wav", out=folder / "o", **keys)
            (result,) = segscore.Run(folder / "o", {}).results()
        what, within, notes = omissions.scored("one file", result, starts)
        cost = f"{used.peak_mb:.0f} MB, {used.cpu_seconds:.0f} CPU s"
        rows.append([what, f"{cost}; {within}", notes])
        peaks.append((used.peak_mb, len(starts)))
    megabytes, words = np.subtract(peaks[-1], peaks[0])
    return [*rows, ["memory between the two", f"{1024 * megabytes / words:.1f} kB a word", ""]]


def speed(model: str, **keys: Any) -> Rows:
    """Both have loaded their models and dictionaries before the clock starts. They take turns."""
    corpus, sphinx = DATA / "an4/test", sphinx_peer.decoder(lm=None)
    said = set(" ".join(sphinx_peer.table(corpus / "text").values()).lower().split())
    loaded, entries = (
        segscore.load_model(model),
        segscore.read_lexicon(pronunciations.CMUDICT).entries,
    )
    lexicon = segscore.Lexicon({word: entries[word] for word in sorted(said & entries.keys())})
    keys |= {"lexicon": lexicon, "threads": 1}
    metrics, turns = segscore.align(loaded, corpus, **keys).metrics, []
    for _ in range(_TURNS):
        start = time.perf_counter()
        segscore.align(loaded, corpus, **keys)
        middle = time.perf_counter()
        aligned = sphinx_peer.align(sphinx, corpus)
        turns.append((middle - start, time.perf_counter() - middle))
    ours, theirs = zip(*turns, strict=True)
    own = statistics.median(ours)
    audio, count = metrics["audio_seconds"], metrics["utterances"]
    figure = f"{audio / own:.0f}× real time; it aligned {count - metrics['failed']} of {count}"
    against = f"{ratio(theirs, ours)} pocketsphinx, which aligned {aligned}"
    return [["words and phones of `an4/test`, one core", figure, against]]


PARTS: dict[str, Callable[..., Rows]] = {
    "boundaries": boundaries,
    "guesses": pronunciations.guesses,
    "decoding": pronunciations.decoding,
    "typos": pronunciations.typos,
    "learners": hard_speech.learners,
    "tempos": hard_speech.tempos,
    "additions": hard_speech.additions,
    "flags": omissions.flags,
    "places": omissions.places,
    "memory": memory,
    "speed": speed,
    "mfa": mfa_peer.compare,
    "init": chapters.adapted,
    "chapters": chapters.trained_on_chapters,
}

if __name__ == "__main__":
    given = options(
        __doc__, parts=",".join(PARTS), model="english", trained="", threads="", mfa="", turns="3"
    )
    if unknown := set(names := given["parts"].split(",")) - PARTS.keys():
        raise SystemExit(f"no part is called {min(unknown)}. The parts: {', '.join(PARTS)}")
    common = {key: given[key] for key in ("device", "threads") if given[key]}
    found = [
        row
        for name in names
        for row in PARTS[name](
            given["trained" if name == "chapters" else "model"],
            **common,
            **({"mfa": given["mfa"], "turns": int(given["turns"])} if name == "mfa" else {}),
        )
    ]
    table(["what", "segscore", "beside"], found)
