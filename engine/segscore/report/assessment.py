"""What the page of an assessment shows, gathered in one pass over results.jsonl."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from segscore.records.assessments import (
    MARKED_DOWN,
    Assessment,
    PhoneScore,
    WordScore,
    to_assessment,
)
from segscore.records.results import Span
from segscore.report.cards import CLIP_SECONDS, Card, centre_clip
from segscore.report.clips import find_clips
from segscore.report.ranking import Top
from segscore.report.run_files import RunFolder, scan_results
from segscore.report.speech import SHOWN_ROWS, SHOWN_UTTERANCES
from segscore.report.tiers import lay_out_tier
from segscore.settings.runtime import Reading

_SHOWN_SPEAKERS = 100
_SHOWN_WORDS = 40  # of one utterance
_NOTED_WORDS = 6
_PRACTISED = 3  # phones for each speaker


@dataclass
class Marks:
    """The scores of some phones: those of a speaker, of a word, or of one phone of the language."""

    count: int = 0
    total: float = 0.0
    low: Counter[str] = field(default_factory=Counter)  # the phones that were marked down
    heard: Counter[str] = field(default_factory=Counter)  # and what was heard in their place

    @property
    def score(self) -> float | None:
        return self.total / self.count if self.count else None

    @property
    def low_share(self) -> float | None:
        return self.low.total() / self.count if self.count else None

    def add(self, phone: PhoneScore) -> None:
        self.count += 1
        self.total += phone.score
        if phone.score < MARKED_DOWN:
            self.low[phone.phone] += 1
            self.heard.update([phone.heard] * (phone.heard != phone.phone))


@dataclass
class Speech:
    """Of one speaker, or of the whole run."""

    marks: Marks = field(default_factory=Marks)
    utterances: int = 0
    words: int = 0
    seconds: float = 0.0  # from each utterance's first word to its last
    pauses: int = 0

    @property
    def words_per_minute(self) -> int | None:
        return round(60 * self.words / self.seconds) if self.seconds else None

    def add(self, assessment: Assessment) -> None:
        start, end = assessment.span
        self.utterances += 1
        self.words += sum(word.spoken for word in assessment.words)
        self.seconds += end - start
        self.pauses += sum(map(bool, assessment.pauses))
        for phone in assessment.phones:
            self.marks.add(phone)


class _Survey:
    def __init__(self) -> None:
        self.total = Speech()
        self.speakers: dict[str | None, Speech] = defaultdict(Speech)
        self.phones: dict[str, Marks] = defaultdict(Marks)
        self.words: dict[str, Marks] = defaultdict(Marks)
        self.cards = Top(SHOWN_UTTERANCES)

    def add(self, assessment: Assessment) -> None:
        self.total.add(assessment)
        self.speakers[assessment.alignment.speaker].add(assessment)
        for word in assessment.words:
            for phone in word.phones:
                self.phones[phone.phone].add(phone)
                self.words[word.word].add(phone)
        if assessment.score is not None:
            self.cards.offer(-assessment.score, _describe_utterance, assessment)


def make_assessment_view(run: RunFolder, reading: Reading | None) -> dict[str, Any]:
    survey = _Survey()
    scan_results(run, lambda record: survey.add(to_assessment(record)), "assessment")
    cards = survey.cards.items()
    speakers = sorted(survey.speakers.items(), key=lambda item: item[1].marks.score or 0)
    return {
        "total": survey.total,
        "threshold": MARKED_DOWN,
        "speakers": speakers[:_SHOWN_SPEAKERS],
        "speaker_count": len(speakers),
        "practised": _PRACTISED,
        "weakest": {"phone": _list_weakest(survey.phones), "word": _list_weakest(survey.words)},
        "cards": cards,
        "clips": find_clips(run, [card[:3] for card, *_ in cards], reading) if reading else {},
    }


def _list_weakest(marks: dict[str, Marks]) -> list[tuple[str, Marks]]:
    """Those with most phones marked down. By share, whatever was said only once would lead."""
    low = (item for item in marks.items() if item[1].low)
    return sorted(low, key=lambda item: (-item[1].low.total(), item[1].score))[:SHOWN_ROWS]


def _describe_utterance(assessment: Assessment) -> tuple[Card, str | None, float | None]:
    """Show the stretch round its word of lowest score."""
    words, duration = assessment.words, assessment.alignment.duration
    scored = [i for i, word in enumerate(words) if word.phones]
    worst = min(scored, key=lambda i: words[i].score or 0)
    start, end = centre_clip(words[worst].start, CLIP_SECONDS, duration)
    spans = {
        "words": [(_to_span(word.word, word), bool(_list_faults(word))) for word in words],
        "phones": [(_to_span(p.phone, p), p.score < MARKED_DOWN) for p in assessment.phones],
    }
    tiers = {tier: lay_out_tier(tier, own, start, end) for tier, own in spans.items()}

    first = max(min(worst - _SHOWN_WORDS // 2, len(words) - _SHOWN_WORDS), 0)
    shown = words[first : first + _SHOWN_WORDS]
    faulty = sorted(filter(_list_faults, shown), key=lambda word: word.score or 0)[:_NOTED_WORDS]
    card = Card(
        assessment.id,
        start,
        end,
        tiers,
        pairs=[(word.word, word.word, bool(_list_faults(word))) for word in shown],
        notes={word.word: "; ".join(_list_faults(word)) for word in shown if word in faulty},
    )
    return card, assessment.alignment.speaker, assessment.score


def _to_span(symbol: str, timed: WordScore | PhoneScore) -> Span:
    return Span(symbol, timed.start, timed.end - timed.start, timed.score or 0.0)


def _list_faults(word: WordScore) -> list[str]:
    if word.phones and not word.spoken:
        return ["not spoken"]
    return [
        f"{each.phone} {each.score:.2f}" + f", heard {each.heard}" * (each.heard != each.phone)
        for each in word.phones
        if each.score < MARKED_DOWN
    ]
