"""Chapters with their whole text, cut into the utterances that every recipe learns from.

Seeds teach a model of monophones, unless a model is given. That aligns every chapter, and the words
that it finds are cut at their pauses.
"""

import dataclasses
import functools
import itertools
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from segscore.alignment.forced import ForcedAligner, Placement, VoiceReader
from segscore.errors import InputError
from segscore.features.blocks import rounds, spread
from segscore.features.cmvn import estimate_cmvn, mean_and_variance
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.front_ends import FrontEnd
from segscore.features.pipeline import resolve_front_end
from segscore.features.voices import level_voices
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.executor import Executor
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning
from segscore.settings.training import Training
from segscore.text.cues import find_sentence_starts
from segscore.text.transcripts import tokenise
from segscore.training.checkpoints import digest
from segscore.training.estimation import broaden_silence
from segscore.training.monophones import train_monophones
from segscore.training.seeds import FRAME, Opening, find_seeds
from segscore.training.trainer import Trainer

_CHAPTER_WORDS = 120  # about 45 seconds
_ENOUGH_WORDS = 1500  # in utterances, to learn monophones from
_MOST_SEEDS = 400
_OPENINGS = 12  # the most chapters that seeds are looked for in
_OPENING_SECONDS = 600  # the most of each
_SEED_SECONDS = 1800  # the most of them all
_MONOPHONES = Training(rounds=5)
_LONGEST = 16.0  # seconds of an utterance
_MARGIN = 0.3  # seconds of pause that it keeps at each end
_NARROW_MARGIN = 0.05  # the same, beside a mismatch
_LEAST_WORDS = 3  # of an utterance between two mismatches
_MOST_FLAGGED = 0.25  # the share of any utterance's words
_LEAST_FOUND = 0.2  # of the words
_ON_A_GPU = 64  # chapters that are searched together

_log = logging.getLogger(__name__)


class Cut(NamedTuple):
    utterances: list[Utterance]
    failures: list[Failure]
    damaged: list[Failure]  # chapters of which only a part could be read
    metrics: dict[str, Any]


class Piece(NamedTuple):
    """A stretch of a chapter and its words, in seconds from the chapter's start."""

    start: float
    end: float
    words: list[str]


@dataclass(frozen=True)
class Cutter:
    """Cuts a corpus's chapters into utterances. Use it where `machine.exact()` holds."""

    lexicon: Lexicon
    machine: Machine
    reading: Reading
    cache: Path | None
    executor: Executor

    def cut(self, utterances: Sequence[Utterance], model: Model | None = None) -> Cut:
        """Replace each chapter by its pieces. Without a `model` to find the words, train one."""
        chapters = {u: words for u in utterances if (words := self._split_chapter(u))}
        short = [each for each in utterances if each not in chapters]
        if not chapters:
            return Cut(short, [], [], {})
        said = {word for words in chapters.values() for word in words}
        heard = Lexicon({w: v for w, v in self.lexicon.entries.items() if w in said})
        if not heard.entries:  # the recipe refuses that, and says why
            return Cut(list(utterances), [], [], {})
        model = dataclasses.replace(model or self._train_monophones(chapters, short), lexicon=heard)
        work = self.executor.work / f"chapters-{digest([u.id for u in chapters], model.acoustics)}"
        worker = functools.partial(_Worker, model, self.reading, self.cache)
        sizes = list(map(len, chapters.values()))
        journal = dataclasses.replace(self.executor, work=work).map(
            worker, list(chapters), sizes, "words", fork=False, label="chapters"
        )
        pieces = []
        failures = []
        damaged = []
        found = 0
        for chapter, (outcome, damage) in zip(chapters, map(json.loads, journal), strict=True):
            if damage:
                damaged.append(Failure(chapter.id, damage))
            if isinstance(outcome, str):
                failures.append(Failure(chapter.id, outcome))
                continue
            pieces += [_make_utterance(chapter, n, Piece(*each)) for n, each in enumerate(outcome)]
            found += sum(len(words) for _, _, words in outcome)
        if found < _LEAST_FOUND * sum(sizes) and not short:
            cause = f"only {found} of the chapters' {sum(sizes)} words were found in their audio"
            first = f" {': '.join(failures[0])}." if failures else ""
            advice = "If the texts are right, give init=MODEL, or add some short utterances"
            raise InputError(f"{cause}.{first} {advice}")
        if found < 0.9 * sum(sizes):
            message = "%d of the chapters' %d words are left out; align lists which, and why"
            _log.warning(message, sum(sizes) - found, sum(sizes))
        metrics = {
            "chapters": len(chapters),
            "chapter_words": sum(sizes),
            "chapter_words_used": found,
            "utterances": len(short) + len(pieces) + len(failures),
        }
        return Cut(sorted(short + pieces, key=lambda each: each.id), failures, damaged, metrics)

    def _split_chapter(self, utterance: Utterance) -> list[str]:
        """Split an utterance into words if it is a chapter. Ready-made features cannot be cut."""
        text = utterance.text or ""
        timed = len(utterance.cues) > 1
        if utterance.has_features or not (timed or len(text) >= _CHAPTER_WORDS):
            return []
        words = tokenise(text, self.lexicon)
        return words if timed or len(words) >= _CHAPTER_WORDS else []

    def _train_monophones(
        self, chapters: dict[Utterance, list[str]], short: list[Utterance]
    ) -> Model:
        front = resolve_front_end(FeatureSettings(), list(chapters), self.reading)
        seeds = [each for each in short if each.text and not each.has_features]
        for chapter in chapters:
            cues = (Piece(cue.start, cue.end, [cue.text]) for cue in chapter.cues)
            seeds += [
                _make_utterance(chapter, n, cue)
                for n, cue in enumerate(cues)
                if cue.end > cue.start
            ]
        seeds = spread(seeds, _MOST_SEEDS)
        if sum(len(tokenise(u.text or "", self.lexicon)) for u in seeds) < _ENOUGH_WORDS:
            untimed = spread([each for each in chapters if not each.cues], _OPENINGS)
            seeds += self._find_seeds({each: chapters[each] for each in untimed}, front)
        if not seeds:
            cause = "no part of the chapters could be matched with their texts"
            raise InputError(f"{cause}. Give init=MODEL, or add some short utterances")
        work = self.executor.work / "seeds"
        trainer = Trainer(seeds, self.lexicon, front, self.machine, self.reading, work, self.cache)
        heard = Lexicon({w: v for w, v in self.lexicon.entries.items() if w in trainer.words})
        model, _ = train_monophones(trainer, heard, self.lexicon.phones, _MONOPHONES, sources=False)
        return dataclasses.replace(model, acoustics=broaden_silence(model.acoustics))

    def _find_seeds(self, chapters: dict[Utterance, list[str]], front: FrontEnd) -> list[Utterance]:
        if not chapters:
            return []
        extractor = Extractor(front, self.machine, self.reading, self.cache)
        found = extractor.extract(list(chapters))
        items = [each for each in found if isinstance(each, Features)]
        if not items:
            failed = next(each for each in found if not isinstance(each, Features))
            raise InputError(f"no chapter can be used. {': '.join(failed)}")
        prior = mean_and_variance(items)
        seconds = min(_SEED_SECONDS / len(items), _OPENING_SECONDS)
        openings = []
        seeds = []
        for item in items:
            item = dataclasses.replace(item, cmvn=estimate_cmvn([item], prior, front))
            words = chapters[item.utterance]
            openings.append(
                self._make_opening(level_voices(item, prior, front), words, seconds, front)
            )
        for number, (place, start, end, first, last) in enumerate(find_seeds(openings)):
            chapter = items[place].utterance
            piece = Piece(start, end, chapters[chapter][first:last])
            seeds.append(_make_utterance(chapter, number, piece))
        return seeds

    def _make_opening(
        self, item: Features, words: list[str], seconds: float, front: FrontEnd
    ) -> Opening:
        assert item.cmvn is not None
        stride = round(FRAME / front.frame_shift)
        count = min(round(seconds / FRAME), len(item) // stride)

        def pool_frames(values: np.ndarray) -> np.ndarray:
            return values[: count * stride].reshape(count, stride, *values.shape[1:]).mean(1)

        frames = item.raw[: count * stride].cpu().numpy() * item.cmvn.diagonal() + item.cmvn[-1]
        entries = (self.lexicon.entries.get(word) for word in words)
        return Opening(
            pool_frames(frames),
            pool_frames(item.energy.astype(np.float32)),
            pool_frames(item.loud),
            [variants[0].phones if variants else () for variants in entries],
            find_sentence_starts(item.utterance, words),
            item.loud.sum() / stride,
        )


class _Worker:
    """The executor's worker: in JSON, each chapter's pieces or why it has none, and any damage."""

    def __init__(
        self, model: Model, reading: Reading, cache: Path | None, runtime: Runtime
    ) -> None:
        self._machine = Machine(runtime)
        self._shift = model.front_end.frame_shift
        self._reader = VoiceReader(model, self._machine, reading, cache)
        self._aligner = ForcedAligner(model, model.lexicon, Aligning(), self._machine)

    def __call__(self, chapters: Sequence[Utterance]) -> Iterator[bytes]:
        together = 2 * self._machine.threads if self._machine.on_host else _ON_A_GPU
        for some in rounds(([chapter] for chapter in chapters), together):
            for batch in self._reader.batches(some):
                found = map(self._cut_chapter, batch.features, self._aligner.place(batch.features))
                for (item,), (each,) in zip(batch.blocks, batch.by_block(found), strict=True):
                    outcome = each.reason if isinstance(each, Failure) else each
                    damage = item.damage if isinstance(item, Features) else None
                    yield json.dumps([outcome, damage]).encode()

    def _cut_chapter(self, item: Features, placement: Placement) -> list[Piece] | str:
        offset = item.first * self._shift
        found = find_pieces(placement, len(item), self._shift)
        moved = [Piece(offset + start, offset + end, words) for start, end, words in found]
        return moved or "its text was not found in its audio"


def find_pieces(placement: Placement, frames: int, shift: float) -> Iterator[Piece]:
    """Yield the runs of words between mismatches, divided at their longest pauses."""
    words = placement.parse.words
    flagged = {flag.word for flag in placement.flags}
    starts, ends = np.array([said.word[1:3] for said in words]).T * shift
    pauses = np.append(starts, frames * shift) - np.append(0, ends)  # before each word
    # Sound that has no words lies before the first word that starts after it.
    broken = set(np.searchsorted(starts, [each.end * shift for each in placement.parse.extra]))
    broken |= {i + side for i, said in enumerate(words) if not said.phones for side in (0, 1)}
    margins = [min(p / 2, _NARROW_MARGIN if i in broken else _MARGIN) for i, p in enumerate(pauses)]
    waiting = list(itertools.pairwise(sorted({0, len(words), *broken})))[::-1]
    while waiting:
        first, last = waiting.pop()
        if ends[last - 1] - starts[first] > _LONGEST and last - first > 1:
            edge = max((last - first) // 8, 1)
            middle = first + edge + int(pauses[first + edge : last - edge + 1].argmax())
            waiting += [(middle, last), (first, middle)]
            continue
        lone = last - first < _LEAST_WORDS and {first, last} <= broken
        doubtful = len(flagged.intersection(range(first, last))) > _MOST_FLAGGED * (last - first)
        if not (lone or doubtful):
            text = [said.word.symbol for said in words[first:last]]
            yield Piece(starts[first] - margins[first], ends[last - 1] + margins[last], text)


def _make_utterance(chapter: Utterance, number: int, piece: Piece) -> Utterance:
    """Make an utterance of a piece. A chapter that names no speaker has one of its own."""
    return dataclasses.replace(
        chapter,
        id=f"{chapter.id}#{number:05}",
        speaker=chapter.speaker or chapter.id,
        text=" ".join(piece.words),
        start=round(chapter.start + max(piece.start, 0), 3),
        end=round(chapter.start + piece.end, 3),
        cues=(),
    )
