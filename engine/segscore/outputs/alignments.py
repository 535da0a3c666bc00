"""The files of an alignment: CTM files, TextGrids, and tables of what is doubtful."""

import bisect
import functools
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from segscore.errors import examples, format_count
from segscore.g2p.pronouncer import Entries
from segscore.outputs.listings import create_text, write_tsv
from segscore.outputs.records import RESULTS, Records
from segscore.outputs.timings import Recording, format_ctm, write_recording_textgrid
from segscore.records.results import NOT_SPOKEN, POOR_FIT
from segscore.records.serialising import Record
from segscore.records.utterances import Utterance
from segscore.runtime.runs import Metrics

_UNKNOWN = "unknown_words.tsv"
_MISMATCHES = "mismatches.tsv"
_FLAGS = "flags.tsv"
ALIGNMENT_FILES = ("words.ctm", "phones.ctm", "textgrids", RESULTS, _UNKNOWN, _MISMATCHES, _FLAGS)

_NO_WORDS = "sound with no words"
_FLAG_COUNTS = {
    "skipped_words": ("word", "as not spoken"),
    "poorly_fitting_words": ("word", "as fitting poorly"),
    "unmatched_stretches": ("sound", "as having no words"),
}


class _FlagRow(NamedTuple):
    id: str
    start: float  # in the recording
    end: float
    word: str
    reason: str


def write_tables(folder: Path, records: Records) -> Metrics:
    """Write the results and the tables of what is doubtful, and return their metrics."""
    unknown: Counter[str] = Counter()
    mismatches: list[tuple[str, str]] = []
    scores: list[float] = []
    flags: list[_FlagRow] = []
    for utterance, record in records.write():
        unknown.update(record.get("unknown_words", ()))
        scores.append(record.get("score", 0.0))
        if record.get("mismatch"):
            mismatches.append((utterance.id, " ".join(record.get("skipped_words", ()))))
            flags += sorted(_list_flags(utterance, record), key=lambda row: row.start)
    write_tsv(folder / _FLAGS, _FlagRow._fields, flags)
    reasons = Counter(row.reason for row in flags)
    write_tsv(folder / _UNKNOWN, ("word", "count"), unknown.most_common())
    write_tsv(folder / _MISMATCHES, ("id", "skipped_words"), mismatches)
    seconds = records.metrics["audio_seconds"]
    return records.metrics | {
        "score": round(sum(scores) / seconds, 3) if seconds else None,  # for each second
        "unknown_words": len(unknown),
        "unknown_word_tokens": unknown.total(),
        "commonest_unknown_words": examples(word for word, _ in unknown.most_common(9)),
        "mismatches": len(mismatches),
        "skipped_words": reasons[NOT_SPOKEN],
        "poorly_fitting_words": reasons[POOR_FIT],
        "unmatched_stretches": reasons[_NO_WORDS],
    }


def _list_flags(utterance: Utterance, record: Record) -> Iterator[_FlagRow]:
    def make_row(span: Record, word: str, reason: str) -> _FlagRow:
        start = utterance.start + span["start"]
        times = round(start, 3), round(start + span["duration"], 3)
        return _FlagRow(utterance.id, *times, word, reason)

    for flag in record.get("flags", ()):
        span = record["words"][flag["word"]]
        yield make_row(span, span["symbol"], flag["reason"])
    for span in record.get("unmatched", ()):
        yield make_row(span, "", _NO_WORDS)


def write_times(folder: Path, records: Records, names: Mapping[str, str]) -> None:
    """Write the CTM files, and a TextGrid for each recording under its name in `names`."""
    grids = folder / "textgrids"
    grids.mkdir(exist_ok=True)

    def write_recording(recording: Recording) -> tuple[str, str]:
        name = names[recording[0][0].recording]
        write_recording_textgrid(grids / f"{name}.TextGrid", recording)
        return format_ctm(recording, "words"), format_ctm(recording, "phones")

    with create_text(folder / "words.ctm") as words, create_text(folder / "phones.ctm") as phones:
        for word_lines, phone_lines in records.map_recordings(write_recording, phones=True):
            words.write(word_lines)
            phones.write(phone_lines)


def select_heard_guesses(guesses: Entries, records: Records) -> Entries:
    """Of each word's guesses, keep those that the alignments chose, or else the first."""
    if not guesses:
        return {}
    heard: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for found in records.map_recordings(functools.partial(_list_heard, guesses), phones=True):
        for word, phones in found:
            heard[word][phones] += 1
    kept = {}
    for word, variants in guesses.items():
        counts = heard[word]
        chosen = sorted((v for v in variants if counts[v.phones]), key=lambda v: -counts[v.phones])
        kept[word] = tuple(chosen) or variants[:1]
    return kept


def _list_heard(wanted: Container[str], recording: Recording) -> list[tuple[str, tuple[str, ...]]]:
    """List each of the `wanted` words in a recording, with the phones that it was aligned to."""
    heard = []
    for _, record in recording:
        words = [word for word in record["words"] if word["symbol"] in wanted]
        phones = record["phones"] if words else []
        middles = [phone["start"] + phone["duration"] / 2 for phone in phones]
        for word in words:
            first = bisect.bisect(middles, word["start"])
            last = bisect.bisect(middles, word["start"] + word["duration"])
            heard.append((word["symbol"], tuple(phone["symbol"] for phone in phones[first:last])))
    return heard


def describe_doubts(metrics: Metrics) -> list[str]:
    """Return the lines of a summary that point to the tables of what is doubtful."""
    lines = []
    if metrics["unknown_words"]:
        words = format_count(metrics["unknown_words"], "unknown word")
        commonest = metrics["commonest_unknown_words"]
        lines.append(f"the filler model absorbed {words} ({commonest}): {_UNKNOWN}")
        lines.append("extra_lexicon=FILE adds pronunciations")
    if metrics["mismatches"]:
        transcripts = format_count(metrics["mismatches"], "transcript")
        lines.append(f"{transcripts} may not match the audio: {_MISMATCHES}")
    flagged = [
        f"{format_count(metrics[name], noun)} {how}"
        for name, (noun, how) in _FLAG_COUNTS.items()
        if metrics.get(name)
    ]
    if flagged:
        lines.append(f"flagged {', '.join(flagged)}: {_FLAGS}")
    return lines
