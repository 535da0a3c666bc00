"""What assessment says about one utterance, and its part of a line of `results.jsonl`."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from segscore.records.results import Result
from segscore.records.serialising import Record, to_result
from segscore.records.utterances import Seconds

NOTHING = "(none)"  # what is heard where there was silence, or a word was not spoken
MARKED_DOWN = 0.75  # below this; on the experts' scale, halfway from right to a heavy accent
LEAST_PAUSE = 0.25  # seconds; a shorter gap may be only the closure of a stop


class PhoneScore(NamedTuple):
    """A phone of the text, timed from the utterance's own start."""

    phone: str
    start: Seconds
    end: Seconds
    score: float  # 0 to 1
    heard: str  # the phone that it sounded most like


class WordScore(NamedTuple):
    """A word of the text. One that was not spoken takes no time, and its phones score 0."""

    word: str
    start: Seconds
    end: Seconds
    phones: tuple[PhoneScore, ...]  # none for a tag, or for a word with no pronunciation

    @property
    def score(self) -> float | None:
        return _average(self.phones)

    @property
    def spoken(self) -> bool:
        return self.end > self.start

    @property
    def heard(self) -> str:
        return " ".join(phone.heard for phone in self.phones if phone.heard != NOTHING)

    @property
    def phones_per_second(self) -> float | None:
        return _measure_rate([self])


@dataclass(frozen=True)
class Assessment:
    """How well an utterance was pronounced. `words` are those of `alignment`, in the same order."""

    alignment: Result
    words: tuple[WordScore, ...]

    @property
    def id(self) -> str:
        return self.alignment.id

    @property
    def phones(self) -> tuple[PhoneScore, ...]:
        return tuple(phone for word in self.words for phone in word.phones)

    @property
    def score(self) -> float | None:
        """The mean of its phones' scores, or None if no word has a pronunciation."""
        return _average(self.phones)

    @property
    def span(self) -> tuple[Seconds, Seconds]:
        """From the start of the first spoken word to the end of the last."""
        spoken = [word for word in self.words if word.spoken]
        return (spoken[0].start, spoken[-1].end) if spoken else (0.0, 0.0)

    @property
    def words_per_minute(self) -> float | None:
        """The speaking rate, pauses included."""
        start, end = self.span
        return 60 * sum(word.spoken for word in self.words) / (end - start) if end > start else None

    @property
    def phones_per_second(self) -> float | None:
        """The articulation rate, which leaves out the time between words."""
        return _measure_rate(self.words)

    @property
    def pauses(self) -> tuple[Seconds, ...]:
        """The pause before each word, or 0 if there is none. An "um" counts as a pause."""
        pauses, (last, _) = [], self.span
        for word in self.words:
            gap = round(word.start - last, 3) if word.spoken else 0.0
            pauses.append(gap if gap >= LEAST_PAUSE else 0.0)
            last = word.end if word.spoken else last
        return tuple(pauses)


def to_assessment(record: Record) -> Assessment:
    """Read a record whose `assessment` lists the phones of each of its words."""
    result = to_result(record)
    words = (
        WordScore(
            span.symbol,
            span.start,
            round(span.start + span.duration, 4),
            tuple(PhoneScore(**phone) for phone in phones),
        )
        for span, phones in zip(result.words, record["assessment"], strict=True)
    )
    return Assessment(result, tuple(words))


def _average(phones: Sequence[PhoneScore]) -> float | None:
    return statistics.fmean(phone.score for phone in phones) if phones else None


def _measure_rate(words: Sequence[WordScore]) -> float | None:
    counted = [word for word in words if word.spoken and word.phones]
    seconds = sum(word.end - word.start for word in counted)
    return sum(len(word.phones) for word in counted) / seconds if counted else None
