"""Which tiers of a TextGrid are the transcript of the recording beside it."""

import re
from dataclasses import replace
from pathlib import Path

from segscore.formats.account import doubt, note
from segscore.formats.textgrid import Interval, Tier, read_textgrid
from segscore.records.utterances import Utterance, as_id, find_span_problem
from segscore.settings.runtime import Reading

PAUSES = ("sil", "sp", "pau", "<sil>", "<eps>", "<p:>")
_WORDS = re.compile(r"(?:(.*\S) ?- ?)?words?(?: \d+)?", re.IGNORECASE)
_TEXT = re.compile(
    r"(utterance|sentence|transcript|transcription|text)s?|ort(ho(graphy|graphic)?)?|",
    re.IGNORECASE,
)
_FINER = re.compile(r"(.*- ?)?(phone|phoneme|syllable|unit)s?( \d+)?", re.IGNORECASE)
_REMARKS = re.compile(r"(.*- ?)?(note|comment)s?( \d+)?", re.IGNORECASE)


def attach_textgrid(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """Make a recording's utterances from its TextGrid.

    A `words` tier transcribes the whole file. In other tiers, each labelled interval is a turn.
    """
    tiers = [_keep_speech(tier) for tier in read_textgrid(path, reading.encoding)]
    tiers = list(dict.fromkeys(tier for tier in tiers if tier.intervals))  # copies count once
    words = [tier for tier in tiers if _WORDS.fullmatch(tier.name)]
    finer = [tier for tier in tiers if _FINER.fullmatch(tier.name)]
    turns = [t for t in tiers if t not in words + finer and not _REMARKS.fullmatch(t.name)]
    if named := [tier for tier in turns if _TEXT.fullmatch(tier.name)]:
        used = [tier for tier in named if tier.name.lower() == named[0].name.lower()]
        how = "each interval is an utterance"
        utterances = _split_turns(whole, used, path, speakers=False)
        finer += [tier for tier in words if _lies_within(tier, used)]
    elif used := words:
        how = "the words of the whole file"
        utterances = [_join_words(whole, used)]
    elif used := turns:
        how = "each is a speaker's turns"
        utterances = _split_turns(whole, used, path, speakers=True)
    else:
        utterances = [replace(whole, text="")]
        finer = []
    if used:
        unused = f"; finer tiers ignored: {_join_names(finer)}" if finer else ""
        note(path, f"TextGrid; tier {_join_names(used)}: {how}{unused}")
    if dropped := [tier for tier in tiers if tier not in used + finer]:
        reason = f"tier {_join_names(used)} is the transcript" if used else "it is no transcript"
        doubt(path, f"the labelled tier {_join_names(dropped)} is ignored, since {reason}")
    return utterances


def _keep_speech(tier: Tier) -> Tier:
    """Empty a tier that has nothing but pauses."""
    empty = all(interval.text in PAUSES for interval in tier.intervals)
    return Tier(tier.name.strip(), () if empty else tier.intervals)


def _join_names(tiers: list[Tier]) -> str:
    return ", ".join(repr(tier.name) for tier in tiers)


def _lies_within(words: Tier, turns: list[Tier]) -> bool:
    waiting = sorted((i for tier in turns for i in tier.intervals), key=lambda i: -i.start)
    reached = -1.0
    for word in _sort_intervals([words]):
        middle = (word.start + word.end) / 2
        while waiting and waiting[-1].start <= middle:
            reached = max(reached, waiting.pop().end)
        if middle > reached:
            return False
    return True


def _sort_intervals(tiers: list[Tier]) -> list[Interval]:
    spoken = (i for tier in tiers for i in tier.intervals if i.text not in PAUSES)
    return sorted(spoken, key=lambda interval: interval.start)


def _join_words(whole: Utterance, tiers: list[Tier]) -> Utterance:
    match = _WORDS.fullmatch(tiers[0].name) if len(tiers) == 1 else None
    speaker = as_id(match[1]) if match and match[1] else whole.speaker
    return replace(
        whole, text=" ".join(word.text for word in _sort_intervals(tiers)), speaker=speaker
    )


def _split_turns(
    whole: Utterance, tiers: list[Tier], path: Path, speakers: bool
) -> list[Utterance]:
    utterances = []
    for number, tier in enumerate(tiers, 1):
        speaker = as_id(tier.name) if speakers else whole.speaker
        prefix = whole.id if len(tiers) == 1 else f"{whole.id}-{number}"
        for index, (text, start, end) in enumerate(tier.intervals, 1):
            if text in PAUSES:
                continue
            cause = find_span_problem(start, end)
            problem = cause and f"{path}: {cause}"
            name = f"{prefix}-{index:04d}"
            utterances.append(
                Utterance(name, whole.source, speaker, text, whole.id, start, end, problem)
            )
    return utterances
