"""Forced alignment of recordings of any length, with transcripts that may be wrong."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from segscore.decoding.parses import Parse, read_path, segment_table
from segscore.decoding.spans import to_result
from segscore.decoding.spikes import read_spikes
from segscore.decoding.viterbi import Task, Viterbi, ViterbiBatch
from segscore.features.frames import Features
from segscore.formats.lexicon import Lexicon, Pronunciation
from segscore.formats.results import Result
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Failure
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import transcript_graph
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.kernels.semi_markov import Path as UnitPath
from segscore.models.acoustic import AcousticModel
from segscore.settings.search import Aligning

_BEAM = 300.0
_KEPT = 0.75  # of a window; the rest is searched again with what follows it
_WORDS_A_SECOND = 8  # the most that a window is offered
_LENIENT_WORDS = 4  # times as many, where text may have to be passed over
# A stretch of the path that is this far below the filler makes a transcript suspect, and it is a
# mismatch if passing over words or speech then gains this much.
_SUSPECT = 150.0
_MISMATCH = 120.0
_USUAL_GAIN = 6.0  # of a frame over the filler; a sharper model's differences are all larger
_SAME_PLACE = 10  # frames between the middles of a word in two alignments


class _Attempt(NamedTuple):
    parse: Parse
    segments: np.ndarray
    gains: np.ndarray  # of each segment
    scores: np.ndarray  # of each segment
    total: float


@dataclass
class _Progress:
    """One recording, aligned up to `frame`."""

    item: Features
    words: list[str]
    frame: int = 0
    parse: Parse = field(default_factory=Parse)
    segments: list[np.ndarray] = field(default_factory=list)
    score: float = 0.0
    mismatch: bool = False


class Aligner:
    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        settings: Aligning,
        machine: Machine,
    ) -> None:
        lexicon = _with_possessive(lexicon, model)
        self._model, self._lexicon = model, lexicon
        self._first = self._final = Viterbi(model, machine, settings)
        if settings.adapt:
            self._final = Viterbi(model, machine, settings, adapted=True)
        self._read_path = read_spikes if model.context.tokens else read_path
        self._scale = model.context.score_scale
        self._compiler = Compiler(model.context, lexicon)
        self._window = round(min(settings.window, 1e6) / model.front_end.frame_shift)

    def align(self, items: list[Features]) -> list[Result | Failure]:
        """The result of each utterance. With `adapt`, these are the features after fMLLR."""
        with self._final.machine.exact():
            return [self._result(each) for each in self._align(self._final, items)]

    def segments(self, items: list[Features]) -> list[np.ndarray]:
        """The first pass of `adapt`: the segments [n, 3] of each utterance that can be trusted."""
        with self._first.machine.exact():
            aligned, nothing = self._align(self._first, items), segment_table(None)
        return [
            nothing
            if each.mismatch and len(each.segments) == 1
            else np.concatenate([nothing, *each.segments])
            for each in aligned
        ]

    def _result(self, done: _Progress) -> Result | Failure:
        said, utterance = done.parse.words, done.item.utterance
        if utterance.text is None:
            return Failure(utterance.id, "it has no transcript")
        if done.words and not any(each.phones for each in said) and len(said) < len(done.words):
            cause = f"{done.item.duration:.2f} s is too short for its {len(done.words)} words"
            return Failure(utterance.id, cause)
        skipped = [each.word.symbol for each in said if each.pronunciation is None]
        skipped += done.words[len(said) :]
        return to_result(
            self._model, done.item, done.parse, done.score,
            unknown_words=tuple(word for word in done.words if word not in self._lexicon.entries),
            skipped_words=tuple(skipped),
            mismatch=done.mismatch or bool(skipped) or (done.item.steady and bool(done.words)),
        )  # fmt: skip

    def _align(self, viterbi: Viterbi, items: list[Features]) -> list[_Progress]:
        """A window at a time. All the recordings that have another window are searched together."""
        jobs = [
            _Progress(item, tokenise(item.utterance.text or "", self._lexicon)) for item in items
        ]
        waiting = [job for job in jobs if job.item.utterance.text is not None]
        while waiting:
            found = self._search(viterbi, waiting, _BEAM)
            most = _SUSPECT * self._scale
            doubted = [i for i, each in enumerate(found) if not each or _worst(each.gains) > most]
            again = self._search(viterbi, [waiting[i] for i in doubted], math.inf, lenient=True)
            for i, lenient in zip(doubted, again, strict=True):
                strict = found[i]
                if lenient and (not strict or lenient.total > strict.total + self._margin(strict)):
                    substituted = strict and _only_substitutes(strict.parse, lenient.parse)
                    found[i] = strict if substituted else lenient
                    waiting[i].mismatch |= bool(substituted)
            for job, attempt in zip(waiting, found, strict=True):
                assert attempt
                self._advance(job, attempt)
            waiting = [job for job in waiting if job.frame < len(job.item)]
        return jobs

    def _is_last(self, job: _Progress) -> bool:
        return len(job.item) - job.frame <= 1.5 * self._window

    def _search(
        self, viterbi: Viterbi, jobs: list[_Progress], beam: float, lenient: bool = False
    ) -> list[_Attempt | None]:
        tasks = []
        for job in jobs:
            last, first = self._is_last(job), len(job.parse.words)
            frames = job.item.frames(job.frame, None if last else job.frame + self._window)
            most = math.ceil(len(frames) * self._model.front_end.frame_shift * _WORDS_A_SECOND)
            # Passing over a word takes a frame, so a lenient search always has a path.
            most = min(most * (_LENIENT_WORDS if lenient or last else 1), len(frames))
            words = transcript_graph(job.words[first : first + most])
            graph = self._compiler.compile(words, lenient=lenient)
            if not last or first + most < len(job.words):
                graph = dataclasses.replace(graph, graph=graph.graph.ending_anywhere())
            tasks.append(Task(frames, graph))

        def read(search: ViterbiBatch) -> list[_Attempt | None]:
            paths = search.paths()
            return list(map(self._attempt, search.tasks, paths, search.gains(paths), search.scores))

        return viterbi.run(tasks, beam, read)

    def _attempt(
        self, task: Task, path: UnitPath | None, gains: np.ndarray | None, total: float
    ) -> _Attempt | None:
        if path is None or gains is None:
            return None
        parse, timed = self._read_path(path, task.graph, gains), path.durations > 0
        return _Attempt(parse, segment_table(path), gains[timed], path.scores[timed], total)

    def _margin(self, strict: _Attempt) -> float:
        fitting = [p for said in strict.parse.words for p in said.phones if p.gain > 0]
        gain = sum(p.gain for p in fitting) / max(sum(p.end - p.start for p in fitting), 1)
        return _MISMATCH * self._scale * max(gain / _USUAL_GAIN, 1)

    def _advance(self, job: _Progress, attempt: _Attempt) -> None:
        said, segments = attempt.parse.words, attempt.segments
        end = len(job.item) - job.frame
        if not self._is_last(job):
            end = round(_KEPT * self._window)
            said = [each for each in said if each.word.start < end]
            # A word that is under way there is kept whole.
            end = max([end, *(each.word.end for each in said[-1:])])
        inside = segments[:, START] + segments[:, DURATION] <= end
        job.segments.append(segments[inside] + np.array([0, job.frame, 0]))
        job.score += float(attempt.scores[inside].sum())
        job.parse.words += [each.moved(job.frame) for each in said] if job.frame else said
        job.parse.extra += [
            each.moved(job.frame) for each in attempt.parse.extra if each.start < end
        ]
        job.mismatch |= bool(job.parse.extra)
        job.frame += end


def _with_possessive(lexicon: Lexicon, model: AcousticModel) -> Lexicon:
    """An unknown `dog's` is `dog` and `'s`, which English dictionaries say as the letter S."""
    if lexicon.entries.get("'s") != (Pronunciation(("EH", "S")),):
        return lexicon
    endings = Lexicon({"'s": tuple(map(Pronunciation, [("S",), ("Z",), ("IH", "Z")]))})
    return lexicon.overlaid(endings.restricted_to(model.context.phones)[0])


def _only_substitutes(strict: Parse, lenient: Parse) -> bool:
    """Whether the filler merely takes the place of some words. They had better keep it."""
    pairs = list(zip(strict.words, lenient.words, strict=False))
    lost = [said.word for said, other in pairs if not other.phones]
    moved = (
        abs(a.word.start + a.word.end - b.word.start - b.word.end) for a, b in pairs if b.phones
    )
    filled = (any(a.start < b.end and b.start < a.end for b in lenient.extra) for a in lost)
    return bool(lost) and all(filled) and max(moved, default=0) <= 2 * _SAME_PLACE


def _worst(gains: np.ndarray) -> float:
    """The largest loss of any run of segments."""
    sums = np.concatenate([[0], gains.cumsum()])
    return float((np.maximum.accumulate(sums) - sums).max())
