"""What the page of a decode or align run shows, gathered in one pass over results.jsonl."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from segscore.decoding.error_rates import ErrorRates, Errors, Pair, aligned_pairs, is_error
from segscore.errors import InputError, examples
from segscore.formats.results import Span
from segscore.report.clips import find_clips
from segscore.report.ranking import Top
from segscore.report.run_files import RunFolder, result_lines
from segscore.settings.runtime import Reading

SHOWN_UTTERANCES, SHOWN_SPEAKERS, SHOWN_ROWS = 12, 40, 12
CLIP_SECONDS = 8.0
_SHOWN_WORDS, _SHOWN_SPANS = 60, 400  # of one utterance, and of one tier of its clip

Record = dict[str, Any]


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


class Card(NamedTuple):
    """One of the worst utterances, cut down to the stretch round its worst word."""

    id: str
    speaker: str | None
    tally: Tally
    start: float
    end: float
    tiers: dict[str, list[tuple[Span, bool]]]  # each span, and whether it is an error
    pairs: list[tuple[str | None, str | None, bool]]  # reference, result, whether they differ
    notes: dict[str, str]


class _Survey:
    def __init__(self, compare: bool, characters: bool) -> None:
        self.compare, self.characters = compare, characters
        self.rates = ErrorRates()
        self.total = Tally()
        self.speakers: dict[str | None, Tally] = defaultdict(Tally)
        self.cards, self.weak_words = Top(SHOWN_UTTERANCES), Top(SHOWN_ROWS)
        self.senses: Counter[str] = Counter()
        self.unknown: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()

    def add(self, record: Record) -> None:
        words = [Span(**span) for span in record["words"]]
        scored = self.compare and record.get("reference") is not None
        tally = Tally(
            utterances=1,
            seconds=float(record["duration"]),
            errors=self.errors(record["reference"].split(), words) if scored else Errors(),
            flagged=int(bool(record.get("mismatch"))),
            score_sum=sum(word.score * word.duration for word in words),
            word_seconds=sum(word.duration for word in words),
        )
        self.total.add(tally)
        self.speakers[record.get("speaker")].add(tally)
        self.senses.update([record["sense"]] if record.get("sense") else [])
        self.unknown.update(record.get("unknown_words", ()))
        self.skipped.update(record.get("skipped_words", ()))
        # By the count of errors first: by rate, every wrong one-word utterance would lead.
        rank = (tally.errors.total, *tally.badness)
        self.cards.offer(rank, _card, record, words, tally, scored)
        for word in () if scored else words:
            self.weak_words.offer(-word.score, tuple, (record["id"], word))

    def errors(self, reference: list[str], words: list[Span]) -> Errors:
        before = self.rates.characters
        errors = self.rates.add(reference, [word.symbol for word in words])
        if self.characters:
            return Errors(*(a - b for a, b in zip(self.rates.characters, before, strict=True)))
        return errors


def speech_view(run: RunFolder, reading: Reading) -> dict[str, Any]:
    characters = run.metrics.get("error_rate") == "cer"
    survey = _Survey(run.command == "decode", characters)
    path = run.path / "results.jsonl"
    for number, line in result_lines(path):
        try:
            survey.add(json.loads(line))
        except (ValueError, KeyError, TypeError, AttributeError):
            cause = "this line is not an utterance's result: the file is damaged"
            raise InputError(cause, path, number) from None

    cards = survey.cards.items()
    speakers = sorted(survey.speakers.items(), key=lambda item: item[1].badness, reverse=True)
    return {
        "total": survey.total,
        "failed": run.metrics.get("failed"),
        "rates": survey.rates if survey.total.errors.length else None,
        "unit": "character" if characters else "word",
        "speakers": speakers[:SHOWN_SPEAKERS],
        "speaker_count": len(speakers),
        "confusions": survey.rates.confusions.most_common(SHOWN_ROWS),
        "weak_words": survey.weak_words.items(),
        "counts": {
            "Senses": survey.senses.most_common(SHOWN_ROWS),
            "Words not in the lexicon": survey.unknown.most_common(SHOWN_ROWS),
            "Words not found in the audio": survey.skipped.most_common(SHOWN_ROWS),
        },
        "cards": cards,
        "clips": find_clips(run, {card.id: (card.start, card.end) for card in cards}, reading),
    }


def _card(record: Record, words: list[Span], tally: Tally, scored: bool) -> Card:
    heard = [word.symbol for word in words]
    pairs: list[Pair] = [(word, word) for word in heard]
    if scored:
        pairs = aligned_pairs(record["reference"].split(), heard)
    wrong = [is_error(pair) for pair in pairs]
    places = [place for place, (_, word) in enumerate(pairs) if word is not None]

    # The focus is the first error, or speech without words, or else the word of lowest score.
    focus = min(range(len(words)), key=lambda i: words[i].score, default=0)
    if any(wrong):
        focus = min(sum(place < wrong.index(True) for place in places), len(words) - 1)
    middle = words[focus].start + words[focus].duration / 2 if words else 0.0
    if extra := [Span(**span) for span in record.get("unmatched", ())]:
        longest = max(extra, key=lambda span: span.duration)
        middle = longest.start + min(longest.duration, CLIP_SECONDS) / 2
    start = max(min(middle - CLIP_SECONDS / 2, tally.seconds - CLIP_SECONDS), 0.0)
    end = max(min(start + CLIP_SECONDS, tally.seconds), start + 0.01)

    def within(spans: Iterable[tuple[Span, bool]]) -> list[tuple[Span, bool]]:
        inside = [(s, bad) for s, bad in spans if s.start < end and s.start + s.duration > start]
        return inside[:_SHOWN_SPANS]

    tiers = {
        "words": within(zip(words, (wrong[place] for place in places), strict=True)),
        "phones": within((Span(**span), False) for span in record.get("phones", ())),
    }
    marked = [(*pair, bad) for pair, bad in zip(pairs, wrong, strict=True)]
    centre = places[focus] if words else 0
    first = max(min(centre - _SHOWN_WORDS // 2, len(pairs) - _SHOWN_WORDS), 0)
    last, gap = first + _SHOWN_WORDS, [("…", "…", False)]
    marked = gap * (first > 0) + marked[first:last] + gap * (last < len(pairs))
    speaker = record.get("speaker")
    return Card(str(record["id"]), speaker, tally, start, end, tiers, marked, _notes(record))


def _notes(record: Record) -> dict[str, str]:
    slots = (f"{slot}={value}" for slot, value in (record.get("form") or {}).items())
    notes = {
        "sense": " ".join([record.get("sense") or "", *slots]).strip(),
        "runner-up": "".join(other["text"] for other in record.get("nbest", [])[1:2]),
        "not in the lexicon": " ".join(record.get("unknown_words", ())),
        "not found in the audio": " ".join(record.get("skipped_words", ())),
        "not in the transcript": examples(
            f"{span['start']:.1f} to {span['start'] + span['duration']:.1f} s"
            for span in record.get("unmatched", ())
        ),
    }
    return {label: text for label, text in notes.items() if text}
