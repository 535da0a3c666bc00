"""What the page of a decode or align run shows, gathered in one pass over results.jsonl."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from segscore.decoding.error_rates import ErrorRates, Errors
from segscore.outputs.listings import GUESSES
from segscore.records.results import Span
from segscore.records.serialising import Record
from segscore.report.cards import (
    Card,
    find_doubts,
    make_doubt_card,
    make_guess_card,
    make_utterance_card,
)
from segscore.report.clips import find_clips
from segscore.report.ranking import Top
from segscore.report.run_files import RunFolder, read_result_lines, scan_results
from segscore.settings.runtime import Reading

SHOWN_UTTERANCES = 12
SHOWN_STRETCHES = 8
SHOWN_ROWS = 12
SHOWN_SPEAKERS = 10
FOLDED_SPEAKERS = 90


@dataclass
class Tally:
    """Of one speaker, or of the whole run."""

    utterances: int = 0
    seconds: float = 0.0
    errors: Errors = field(default_factory=Errors)
    flagged: int = 0
    score_sum: float = 0.0  # word scores, each weighted by its duration
    word_seconds: float = 0.0

    @property
    def score(self) -> float | None:
        return self.score_sum / self.word_seconds if self.word_seconds else None

    @property
    def badness(self) -> tuple[float, ...]:
        score = -math.inf if self.score is None else self.score
        return self.flagged / self.utterances, self.errors.rate or 0.0, -score

    def add(self, other: "Tally") -> None:
        self.utterances += other.utterances
        self.seconds += other.seconds
        self.errors = Errors(*map(sum, zip(self.errors, other.errors, strict=True)))
        self.flagged += other.flagged
        self.score_sum += other.score_sum
        self.word_seconds += other.word_seconds


class _Survey:
    def __init__(self, compare: bool, characters: bool, guessed: dict[str, list[str]]) -> None:
        self.compare = compare
        self.characters = characters
        self._unshown = dict(guessed)
        self.doubts = Top(SHOWN_STRETCHES)
        self.guesses = Top(SHOWN_STRETCHES)
        self.doubt_count = 0
        self.word_count = 0
        self.flagged_words = 0
        self.confidence_sum = 0.0
        self.rates = ErrorRates()
        self.total = Tally()
        self.speakers: dict[str | None, Tally] = defaultdict(Tally)
        self.cards = Top(SHOWN_UTTERANCES)
        self.weak_words = Top(SHOWN_ROWS)
        self.senses: Counter[str] = Counter()
        self.unknown: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()

    def add(self, record: Record) -> None:
        words = [Span(**span) for span in record["words"]]
        scored = self.compare and record.get("reference") is not None
        tally = Tally(
            utterances=1,
            seconds=float(record["duration"]),
            errors=self.count_errors(record["reference"].split(), words) if scored else Errors(),
            flagged=int(bool(record.get("mismatch"))),
            score_sum=sum(word.score * word.duration for word in words),
            word_seconds=sum(word.duration for word in words),
        )
        self.total.add(tally)
        self.word_count += len(words)
        self.flagged_words += len(record.get("flags", ()))
        self.confidence_sum += sum(word.confidence or 0 for word in words)
        self.speakers[record.get("speaker")].add(tally)
        self.senses.update([record["sense"]] if record.get("sense") else [])
        self.unknown.update(record.get("unknown_words", ()))
        self.skipped.update(record.get("skipped_words", ()))
        # By the count of errors first: by rate, every wrong one-word utterance would lead.
        rank = (tally.errors.total, *tally.badness)
        self.cards.offer(rank, _describe_utterance, record, words, tally, scored)
        for doubt in find_doubts(record, words):
            self.doubt_count += 1
            size = max(doubt.end - doubt.start, len(doubt.words) / 3)  # unspoken words take no time
            self.doubts.offer(size, make_doubt_card, record, words, doubt)
        for i, word in enumerate(words):
            if word.duration and (phones := self._unshown.pop(word.symbol, None)):
                self.guesses.offer(-word.score, make_guess_card, record, words, i, phones)
        for word in () if scored else words:
            self.weak_words.offer(-word.score, tuple, (record["id"], word))

    def count_errors(self, reference: list[str], words: list[Span]) -> Errors:
        before = self.rates.characters
        errors = self.rates.add(reference, [word.symbol for word in words])
        if self.characters:
            return Errors(*(a - b for a, b in zip(self.rates.characters, before, strict=True)))
        return errors


def make_speech_view(run: RunFolder, reading: Reading | None) -> dict[str, Any]:
    characters = run.metrics.get("error_rate") == "cer"
    survey = _Survey(run.command == "decode", characters, guessed := _list_guesses(run))
    scan_results(run, survey.add)
    cards, stretches, guesses = (
        top.items() for top in (survey.cards, survey.doubts, survey.guesses)
    )
    shown = [card[:3] for card in (*(card for card, _, _ in cards), *stretches, *guesses)]
    speakers = sorted(survey.speakers.items(), key=lambda item: item[1].badness, reverse=True)
    return {
        "total": survey.total,
        "word_count": survey.word_count,
        "flagged_words": survey.flagged_words,
        "sureness": survey.confidence_sum / survey.word_count if survey.confidence_sum else None,
        "failed": run.metrics.get("failed"),
        "rates": survey.rates if survey.total.errors.length else None,
        "unit": "character" if characters else "word",
        "speakers": speakers[:SHOWN_SPEAKERS],
        "more_speakers": speakers[SHOWN_SPEAKERS:][:FOLDED_SPEAKERS],
        "median_speaker": speakers and speakers[len(speakers) // 2][1],
        "best_speaker": speakers and speakers[-1][1],
        "speaker_count": len(speakers),
        "speed": run.metrics.get("speed"),
        "confusions": survey.rates.confusions.most_common(SHOWN_ROWS),
        "weak_words": survey.weak_words.items(),
        "counts": {
            "Senses": survey.senses.most_common(SHOWN_ROWS),
            "Words not in the lexicon": survey.unknown.most_common(SHOWN_ROWS),
            "Words not found in the audio": survey.skipped.most_common(SHOWN_ROWS),
        },
        "cards": cards,
        "doubts": stretches,
        "doubt_count": survey.doubt_count,
        "guesses": guesses,
        "guess_count": len(guessed),
        "clips": find_clips(run, shown, reading) if reading else {},
    }


def _describe_utterance(
    record: Record, words: list[Span], tally: Tally, scored: bool
) -> tuple[Card, str | None, Tally]:
    return make_utterance_card(record, words, scored), record.get("speaker"), tally


def _list_guesses(run: RunFolder) -> dict[str, list[str]]:
    """List each word that an alignment guessed, with the pronunciations that the audio chose."""
    guessed = defaultdict(list)
    if run.command == "align" and (path := run.path / GUESSES).exists():
        for _, line in read_result_lines(path):
            word, _, phones = line.decode(errors="replace").strip().partition("\t")
            guessed[word].append(phones)
    return dict(guessed)
