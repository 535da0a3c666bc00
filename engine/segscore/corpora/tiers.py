"""Which tiers of a TextGrid or an ELAN file are the transcript of the recording beside it."""

import fnmatch
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.elan import read_eaf
from segscore.formats.textgrid import Interval, Tier, read_textgrid
from segscore.records.utterances import Utterance, find_span_problem, make_id
from segscore.settings.runtime import Reading

PAUSES = ("sil", "sp", "pau", "<sil>", "<eps>", "<p:>")
_WORDS = re.compile(r"(?:(.*\S) ?- ?)?words?(?: \d+)?", re.IGNORECASE)
_TEXT = re.compile(
    r"(utterance|sentence|transcript|transcription|text)s?|ort(ho(graphy|graphic)?)?|tx|"
    r"|(phrase|transcription)-txt-.*",
    re.IGNORECASE,
)
_FINER = re.compile(r"(.*- ?)?(phone|phoneme|syllable|unit)s?( \d+)?", re.IGNORECASE)
# Remarks, translations, glosses and codes, in the names that ELAN, Toolbox and FLEx users give.
_NOT_SPEECH = re.compile(
    r"(?<![a-z])(notes?|comments?|translations?|transl|gloss(es)?|gls|codes?|coding|gestures?"
    r"|segnum|interlinear|traduction|traducci[oó]n|übersetzung)(?![a-z])|^(ref|ft[a-z]?|nt)$",
    re.IGNORECASE,
)


def attach_textgrid(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    return attach_tiers(whole, read_textgrid(path, reading.encoding), path, reading, "TextGrid")


def attach_eaf(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    tiers = read_eaf(path, Path(whole.source))
    utterances = attach_tiers(whole, tiers, path, reading, "ELAN")
    return [replace(utterance, original=str(path)) for utterance in utterances]


def attach_tiers(
    whole: Utterance, listed: Iterable[Tier], path: Path, reading: Reading, form: str
) -> list[Utterance]:
    """Make a recording's utterances from its tiers.

    A `words` tier transcribes the whole file. In other tiers, each labelled interval is a turn.

    Args:
        whole: The recording, as one utterance.
        listed: The tiers of its transcript.
        path: The transcript's file.
        reading: Its `tiers` outranks the choice that is made here.
        form: The name of the file's format, for the account.
    """
    every = list(dict.fromkeys(map(_keep_speech, listed)))  # copies count once
    tiers = [tier for tier in every if tier.intervals]
    words = [tier for tier in tiers if _WORDS.fullmatch(tier.name)]
    finer = [tier for tier in tiers if _FINER.fullmatch(tier.name)]
    if reading.tiers:
        used = [tier for tier in _match_tiers(every, reading.tiers, path) if tier.intervals]
    else:
        turns = _choose_turns([tier for tier in tiers if tier not in words + finer], every)
        is_text = any(_TEXT.fullmatch(_find_role(tier)) for tier in turns)
        used = turns if is_text or not words or (turns and form == "ELAN") else words
    if not used:
        utterances = [replace(whole, text="")]
        finer = []
    elif all(tier in words for tier in used):
        how = "the words of the whole file"
        utterances = [_join_words(whole, used)]
    else:
        utterances = _split_turns(whole, used, path)
        named = any(utterance.speaker != whole.speaker for utterance in utterances)
        how = "each is a speaker's turns" if named else "each interval is an utterance"
        finer += [tier for tier in words if _lies_within(tier, used)]
    finer = [tier for tier in finer if tier not in used]
    if used:
        unused = f"; finer tiers ignored: {_join_names(finer)}" if finer else ""
        note(path, f"{form}; tier {_join_names(used)}: {how}{unused}")
    if dropped := [tier for tier in tiers if tier not in used + finer]:
        reason = f"tier {_join_names(used)} is the transcript" if used else "it is no transcript"
        text = f"the labelled tier {_join_names(dropped)} is ignored, since {reason}"
        if reading.tiers:
            note(path, text)
        else:
            doubt(path, f"{text}. tiers= chooses others")
    return utterances


def _match_tiers(tiers: list[Tier], wanted: str, path: Path) -> list[Tier]:
    """Find the tiers that `tiers=` names. Each name between its commas may have `*` in it."""
    patterns = [name.strip().lower().replace("[", "[[]") for name in [wanted, *wanted.split(",")]]
    found = [t for t in tiers if any(fnmatch.fnmatchcase(t.name.lower(), p) for p in patterns)]
    if not found:
        raise InputError(f"tiers={wanted} names none of its tiers: {_join_names(tiers)}", path)
    return found


def _choose_turns(tiers: list[Tier], every: list[Tier]) -> list[Tier]:
    """Choose the tiers that are named as text, or else those that stand alone and may be speech."""
    if named := [tier for tier in tiers if _TEXT.fullmatch(_find_role(tier))]:
        return [tier for tier in named if _find_role(tier) == _find_role(named[0])]
    # In an export, only a name such as xds@MA1 still shows that a tier depends on MA1.
    names = {tier.name for tier in every if tier.name}
    alone = [t for t in tiers if not t.parent and t.name.partition("@")[2] not in names]
    return [tier for tier in alone if not _NOT_SPEECH.search(_find_role(tier))]


def _find_role(tier: Tier) -> str:
    """Take the speaker out of a name such as `tx@Ann` or FLEx's `A_phrase-txt-en`."""
    return re.sub(r"^[^_]*_(?=\w+-txt-)", "", tier.name.partition("@")[0]).lower()


def _find_speaker(tier: Tier) -> str:
    if speaker := tier.speaker or tier.name.partition("@")[2]:
        return speaker
    return "" if _TEXT.fullmatch(tier.name) else tier.name


def _keep_speech(tier: Tier) -> Tier:
    """Empty a tier that has nothing but pauses."""
    empty = all(interval.text in PAUSES for interval in tier.intervals)
    return tier._replace(name=tier.name.strip(), intervals=() if empty else tier.intervals)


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
    speaker = make_id(match[1] or tiers[0].speaker) if match else None
    return replace(
        whole,
        text=" ".join(word.text for word in _sort_intervals(tiers)),
        speaker=speaker or whole.speaker,
    )


def _split_turns(whole: Utterance, tiers: list[Tier], path: Path) -> list[Utterance]:
    utterances = []
    for number, tier in enumerate(tiers, 1):
        speaker = make_id(_find_speaker(tier)) or whole.speaker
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
