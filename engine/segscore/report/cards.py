"""The stretches of speech that a page shows with their sound, and what it says of each."""

import itertools
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from segscore.decoding.error_rates import Pair, align_words, is_error
from segscore.errors import examples
from segscore.records.results import Span
from segscore.records.serialising import Record
from segscore.report.tiers import Label, lay_out_tier

CLIP_SECONDS = 8.0
_SHORT_CLIP_SECONDS = 3.0
_SHOWN_WORDS = 60
_WORDS_AROUND = 6


class Card(NamedTuple):
    id: str
    start: float
    end: float
    tiers: dict[str, list[Label]]
    pairs: list[tuple[str | None, str | None, bool]]  # reference, result, whether it stands out
    notes: dict[str, str]
    badge: str = ""


class Doubt(NamedTuple):
    """A run of words that alignment flagged for one reason, or sound that has no words."""

    reason: str
    start: float
    end: float
    words: range


def make_utterance_card(record: Record, words: list[Span], scored: bool) -> Card:
    """Show the first error, or speech without words, or else the word of lowest score."""
    heard = [word.symbol for word in words]
    pairs: list[Pair] = [(word, word) for word in heard]
    if scored:
        pairs = align_words(record["reference"].split(), heard)
    wrong = [is_error(pair) for pair in pairs]
    places = [place for place, (_, word) in enumerate(pairs) if word is not None]
    for flag in record.get("flags", ()):
        wrong[places[flag["word"]]] = True

    focus = min(range(len(words)), key=lambda i: words[i].score, default=0)
    if any(wrong):
        focus = min(sum(place < wrong.index(True) for place in places), len(words) - 1)
    middle = words[focus].start + words[focus].duration / 2 if words else 0.0
    if extra := [Span(**span) for span in record.get("unmatched", ())]:
        longest = max(extra, key=lambda span: span.duration)
        middle = longest.start + min(longest.duration, CLIP_SECONDS) / 2
    marked = [(*pair, bad) for pair, bad in zip(pairs, wrong, strict=True)]
    centre = places[focus] if words else 0
    first = max(min(centre - _SHOWN_WORDS // 2, len(pairs) - _SHOWN_WORDS), 0)
    standing_out = {i for i, place in enumerate(places) if wrong[place]}
    card = _make_card(record, words, standing_out, middle, CLIP_SECONDS)
    return card._replace(
        pairs=_cut_excerpt(marked, first, first + _SHOWN_WORDS), notes=_make_notes(record)
    )


def find_doubts(record: Record, words: list[Span]) -> Iterator[Doubt]:
    flags = sorted((flag["word"], flag["reason"]) for flag in record.get("flags", ()))
    runs = itertools.groupby(enumerate(flags), lambda each: (each[1][0] - each[0], each[1][1]))
    for (_, reason), run in runs:
        places = [place for _, (place, _) in run]
        first = words[places[0]]
        last = words[places[-1]]
        span = range(places[0], places[-1] + 1)
        yield Doubt(reason, first.start, last.start + last.duration, span)
    for start, duration in ((s["start"], s["duration"]) for s in record.get("unmatched", ())):
        before = sum(word.start < start for word in words)
        yield Doubt("sound with no words", start, start + duration, range(before, before))


def make_doubt_card(record: Record, words: list[Span], doubt: Doubt) -> Card:
    """Show a doubtful stretch, from a little before it begins."""
    seconds = min(max(doubt.end - doubt.start + 2, _SHORT_CLIP_SECONDS), CLIP_SECONDS)
    middle = min((doubt.start + doubt.end) / 2, doubt.start - 1 + seconds / 2)
    card = _make_card(record, words, doubt.words, middle, seconds)
    marked = [(word.symbol, word.symbol, i in doubt.words) for i, word in enumerate(words)]
    first = doubt.words.start - _WORDS_AROUND
    pairs = _cut_excerpt(marked, first, min(doubt.words.stop + _WORDS_AROUND, first + _SHOWN_WORDS))
    when = f"{doubt.start:.1f}" + f" to {doubt.end:.1f}" * (doubt.end - doubt.start >= 0.1)
    return card._replace(pairs=pairs, badge=f"{doubt.reason}, at {when} s")


def make_guess_card(record: Record, words: list[Span], place: int, phones: list[str]) -> Card:
    word = words[place]
    card = _make_card(record, words, (place,), word.start + word.duration / 2, _SHORT_CLIP_SECONDS)
    return card._replace(badge=word.symbol, notes={"guessed as": ", or ".join(phones)})


def centre_clip(middle: float, seconds: float, duration: float) -> tuple[float, float]:
    """Return the start and end of so many `seconds` round `middle`, kept within the `duration`."""
    start = max(min(middle - seconds / 2, duration - seconds), 0.0)
    return start, max(min(start + seconds, duration), start + 0.01)


def _make_card(
    record: Record, words: list[Span], marked: Container[int], middle: float, seconds: float
) -> Card:
    start, end = centre_clip(middle, seconds, float(record["duration"]))
    spans = {
        "words": ((word, i in marked) for i, word in enumerate(words)),
        "phones": ((Span(**span), False) for span in record.get("phones", ())),
    }
    tiers = {tier: lay_out_tier(tier, own, start, end) for tier, own in spans.items()}
    return Card(str(record["id"]), start, end, tiers, [], {})


def _cut_excerpt(pairs: list[Any], first: int, last: int) -> list[Any]:
    gap = [("…", "…", False)]
    return gap * (first > 0) + pairs[max(first, 0) : last] + gap * (last < len(pairs))


def _make_notes(record: Record) -> dict[str, str]:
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
