"""Transcripts with mistakes, and long recordings with omissions, for the alignment benchmark.

The right times are those of each utterance aligned alone with its right transcript.
"""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from harness import DATA, scratch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading

RATE = 16000


class Piece(NamedTuple):
    """Part of a made-up recording. A word that is not spoken starts at NaN."""

    samples: np.ndarray
    words: list[str]
    starts: list[float]


def sources(corpus: Path) -> dict[str, str]:
    return {each.id: each.source for each in read_corpus(corpus, Reading())}


def flags(model: Any, split: str = "dev", trials: int = 3, **keys: Any) -> list[list[str]]:
    """Each trial replaces one word of every utterance by another word of the split's text."""
    corpus, draw = DATA / "librispeech" / split, random.Random(0)
    right = list(segscore.align(model, corpus, **keys).results())
    words, files = [w.symbol for r in right for w in r.words], sources(corpus)
    flagged, skipped = sum(len(r.flags) for r in right), sum(len(r.skipped_words) for r in right)
    places, lines = {}, {}
    for trial, result in ((t, r) for t in range(trials) for r in right):
        said, name = result.text.split(), f"{result.id}-{trial}"
        place = places[name] = draw.randrange(len(said))
        said[place] = draw.choice([word for word in words if word != said[place]])
        lines[name] = files[result.id], " ".join(said)
    with scratch() as folder:
        for column, table in enumerate(("wav.scp", "text")):
            (folder / table).write_text("".join(f"{k} {v[column]}\n" for k, v in lines.items()))
        wrong = list(segscore.align(model, folder, **keys).results())
    caught = np.mean([any(flag.word == places[r.id] for flag in r.flags) for r in wrong])
    return [
        [
            f"right transcripts of `librispeech/{split}`",
            f"{flagged / len(words):.2%} of words flagged or skipped",
            f"{skipped} of {len(words)} skipped; {sum(r.mismatch for r in right)} of "
            f"{len(right)} utterances flagged",
        ],
        [
            "one word replaced by another",
            f"that word flagged {caught:.1%} of the time",
            f"its utterance {np.mean([r.mismatch for r in wrong]):.1%}; {len(wrong)} trials",
        ],
    ]


def pieces(model: Any, corpus: Path, count: int, **keys: Any) -> list[Piece]:
    """The corpus's first utterances, each aligned alone."""
    chosen = read_corpus(corpus, Reading())[:count]
    with scratch() as folder:
        (folder / "wav.scp").write_text("".join(f"{u.id} {u.source}\n" for u in chosen))
        (folder / "text").write_text("".join(f"{u.id} {u.text}\n" for u in chosen))
        results = list(segscore.align(model, folder, **keys).results())
    return [
        Piece(
            soundfile.read(u.source, dtype="float32")[0],
            r.text.split(),
            [word.start for word in r.words],
        )
        for u, r in zip(chosen, results, strict=True)
    ]


def music(seconds: float) -> Piece:
    """Plucked chords, three to the second, louder than speech."""
    draw, t = np.random.default_rng(0), np.arange(RATE // 3) / RATE
    notes = 110 * 2 ** (draw.integers(0, 30, (round(3 * seconds), 3, 1, 1)) / 12)
    harmonics = np.arange(1, 7)[:, None]
    chords = [(np.sin(2 * np.pi * n * harmonics * t) / harmonics).sum((0, 1)) for n in notes]
    return Piece(0.12 * (np.array(chords) * np.exp(-6 * t)).ravel(), [], [])


def noise(seconds: float) -> Piece:
    return Piece(np.random.default_rng(0).normal(0, 0.08, round(seconds * RATE)), [], [])


def unspoken(said: Sequence[Piece]) -> list[Piece]:
    return [Piece(p.samples[:0], p.words, [np.nan] * len(p.words)) for p in said]


def unwritten(said: Sequence[Piece]) -> list[Piece]:
    return [Piece(p.samples, [], []) for p in said]


def recordings(said: list[Piece]) -> Iterator[tuple[str, list[Piece]]]:
    a, b, c, rest = said[:3], said[3:6], said[6:9], said[9:]
    yield "many voices", said[:36]
    yield "unspoken text before, amid and after", [
        *unspoken(rest[:8]), *a, *unspoken(rest[8:-12]), *b, *unspoken(rest[-12:-11]), *c,
        *unspoken(rest[-11:]),
    ]  # fmt: skip
    yield "speech that the text lacks, before, amid and after", [
        *unwritten(rest[:2]), *a, *unwritten(rest[2:12]), *b, *unwritten(rest[12:13]), *c,
        *unwritten(rest[13:16]),
    ]  # fmt: skip
    yield "other text in the place of some speech", [
        *a, *unspoken(rest[:6]), *unwritten(rest[6:10]), *b, *unspoken(rest[10:11]),
        *unwritten(rest[11:12]), *c,
    ]  # fmt: skip
    yield "music and noise", [music(20), *a, music(45), *b, noise(10), *c, music(15)]


def write(parts: Sequence[Piece], path: Path) -> np.ndarray:
    """Write the recording and its text, as one unpunctuated line. Gives the words' starts."""
    starts = []
    with soundfile.SoundFile(path, "w", RATE, 1) as sound:
        for part in parts:
            starts += [sound.frames / RATE + start for start in part.starts]
            sound.write(part.samples.clip(-1, 1))
    path.with_suffix(".txt").write_text(" ".join(word for part in parts for word in part.words))
    return np.array(starts)


def scored(what: str, result: segscore.Result, starts: np.ndarray) -> list[str]:
    spoken = ~np.isnan(starts)
    found, lengths = np.array([(word.start, word.duration) for word in result.words]).T
    right = (np.abs(found - starts) <= 0.05) & (lengths > 0)
    notes = [f"{(lengths[spoken] == 0).sum()} skipped"]
    notes += [f"{(np.abs(found - starts) > 0.5).sum()} out by over 0.5 s"]
    notes += [f"{sum(spoken[flag.word] for flag in result.flags)} flagged"]
    if not spoken.all():
        notes += [f"{(lengths[~spoken] > 0).sum()} of {(~spoken).sum()} unspoken words take time"]
    figure = f"{right.sum() / spoken.sum():.1%} of {spoken.sum()} spoken words within 50 ms"
    return [f"{what} ({result.duration / 60:.1f} min)", figure, "; ".join(notes)]


def places(model: Any, split: str = "dev", **keys: Any) -> list[list[str]]:
    rows = []
    for what, parts in recordings(pieces(model, DATA / "librispeech" / split, 111, **keys)):
        with scratch() as folder:
            starts = write(parts, folder / "long.wav")
            (result,) = segscore.align(model, folder / "long.wav", **keys).results()
        rows.append(scored(what, result, starts))
    return rows
