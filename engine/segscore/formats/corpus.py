"""Recognise a corpus's layout and list its utterances. No audio is opened."""

from pathlib import Path

from segscore.errors import InputError
from segscore.formats.kaldi import read_kaldi
from segscore.formats.text import StrPath
from segscore.formats.utterances import Failure, Utterance
from segscore.settings.runtime import Reading

__all__ = ["Failure", "Utterance", "read_corpus"]


def read_corpus(
    path: StrPath, reading: Reading, problems: list[InputError] | None = None
) -> list[Utterance]:
    """The utterances of a corpus, sorted by id."""
    for name in ("wav.scp", "feats.scp"):
        if (Path(path) / name).exists():
            return sorted(read_kaldi(Path(path) / name, reading, problems), key=lambda u: u.id)
    raise InputError("no wav.scp or feats.scp here", path)
