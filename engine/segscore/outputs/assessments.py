"""The tables of an assessment: a row for each phone, each word and each utterance."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from segscore.formats.tables import escape_cell
from segscore.outputs.listings import create_text
from segscore.records.assessments import MARKED_DOWN, Assessment
from segscore.records.utterances import Utterance
from segscore.runtime.runs import Metrics

_HEADERS = {
    "phones.tsv": "id word phone start end score heard place",
    "words.tsv": "id word start end score heard place phones phones_per_second pause_before",
    "utterances.tsv": (
        "id speaker start end score words not_spoken marked_down words_per_minute "
        "phones_per_second pauses pause_seconds text"
    ),
}
ASSESSMENT_FILES = tuple(_HEADERS)

Row = tuple[Any, ...]


def write_tables(folder: Path, assessed: Iterable[tuple[Utterance, Assessment]]) -> Metrics:
    """Write the three tables, with times in the recordings, and return their metrics."""
    totals: Counter[str] = Counter()
    total_score = 0.0
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(create_text(folder / name)) for name in _HEADERS]
        for file, header in zip(files, _HEADERS.values(), strict=True):
            file.write(_format_row(header.split()))
        for utterance, assessment in assessed:
            for file, list_rows in zip(
                files, (_list_phones, _list_words, _list_whole), strict=True
            ):
                file.writelines(map(_format_row, list_rows(utterance, assessment)))
            phones = assessment.phones
            total_score += sum(phone.score for phone in phones)
            totals["phones"] += len(phones)
            totals["marked_down"] += _count_marked_down(assessment)
            totals["skipped_words"] += _count_unspoken(assessment)
            totals["unknown_word_tokens"] += sum(not word.phones for word in assessment.words)
    names = ("phones", "marked_down", "skipped_words", "unknown_word_tokens")
    score = round(total_score / totals["phones"], 3) if totals["phones"] else None
    return {"score": score} | {name: totals[name] for name in names}


def _list_phones(utterance: Utterance, assessment: Assessment) -> Iterator[Row]:
    for place, word in enumerate(assessment.words):
        for phone, start, end, score, heard in word.phones:
            times = utterance.start + start, utterance.start + end
            yield utterance.id, word.word, phone, *times, score, heard, place


def _list_words(utterance: Utterance, assessment: Assessment) -> Iterator[Row]:
    for place, (word, pause) in enumerate(zip(assessment.words, assessment.pauses, strict=True)):
        times = utterance.start + word.start, utterance.start + word.end
        phones = " ".join(phone.phone for phone in word.phones)
        judged = word.score, word.heard
        yield utterance.id, word.word, *times, *judged, place, phones, word.phones_per_second, pause


def _list_whole(utterance: Utterance, assessment: Assessment) -> Iterator[Row]:
    pauses = [pause for pause in assessment.pauses if pause]
    yield (
        utterance.id,
        utterance.speaker,
        *(utterance.start + time for time in assessment.span),
        assessment.score,
        len(assessment.words),
        _count_unspoken(assessment),
        _count_marked_down(assessment),
        assessment.words_per_minute,
        assessment.phones_per_second,
        len(pauses),
        float(sum(pauses)),
        assessment.alignment.text,
    )


def _count_marked_down(assessment: Assessment) -> int:
    return sum(phone.score < MARKED_DOWN for phone in assessment.phones)


def _count_unspoken(assessment: Assessment) -> int:
    return sum(bool(word.phones) and not word.spoken for word in assessment.words)


def _format_row(row: Iterable[Any]) -> str:
    cells = (round(cell, 3) if isinstance(cell, float) else cell for cell in row)
    return "\t".join(map(escape_cell, cells)) + "\n"
