"""What the jobs that need transcripts or speakers ask of a corpus."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from segscore.corpora.sidecars import has_words
from segscore.errors import InputError, examples
from segscore.records.utterances import Utterance

logger = logging.getLogger(__name__)

EMPTY = "the transcript is empty"
WHERE_TRANSCRIPTS_ARE = (
    "That of a.wav is a.txt, .lab, .TextGrid, .srt, .vtt, .eaf, .cha, .docx or Whisper's a.json; "
    "or its line in a transcripts.txt of 'id text' lines, in a manifest's column 'text', or in "
    "Kaldi's file 'text'"
)


def require_transcripts(utterances: Sequence[Utterance], job: str, corpus: Path | None) -> None:
    """Refuse a corpus that has no transcripts at all."""
    if utterances and all(utterance.text is None for utterance in utterances):
        if utterances[0].waveform:
            raise InputError(f"{job} needs transcripts: give Audio(samples, rate, text)")
        cause = f"{job} needs transcripts, and there are none. {WHERE_TRANSCRIPTS_ARE}"
        if failed := next((each for each in utterances if each.problem), None):
            cause = f"{job} needs transcripts, and none was read. For {failed.id}: {failed.problem}"
        raise InputError(cause, corpus)


def has_empty_text(utterance: Utterance) -> bool:
    return not utterance.problem and utterance.text is not None and not has_words(utterance.text)


def fail_empty_transcripts(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Give each utterance that has no words to align a `problem`, so that it is listed."""
    return [replace(u, problem=EMPTY) if has_empty_text(u) else u for u in utterances]


def warn_of_empty_transcripts(utterances: Sequence[Utterance]) -> None:
    """Say which utterances training will take for silence."""
    if empty := [utterance.id for utterance in utterances if has_empty_text(utterance)]:
        message = "%d transcripts are empty, so their audio is taken for silence: %s"
        logger.warning(message, len(empty), examples(empty))


def warn_of_lone_utterances(utterances: Sequence[Utterance]) -> None:
    """Say that `adapt=true` can do little for utterances that name no speaker."""
    if (alone := sum(not utterance.speaker for utterance in utterances)) > 1:
        logger.warning(
            "%d utterances name no speaker, so each is adapted to alone, which helps only long "
            "ones. Put each speaker's files in a subfolder, or give utt2spk.",
            alone,
        )
