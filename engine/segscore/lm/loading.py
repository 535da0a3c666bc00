"""A language model's file, whatever its kind: named by a digest without being read, or read."""

import hashlib
from dataclasses import dataclass

from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.text import StrPath, open_again, open_bytes
from segscore.lexicons.lexicon import Lexicon
from segscore.lm import kenlm
from segscore.lm.arpa import read_arpa
from segscore.lm.kneser_ney import estimate_kneser_ney
from segscore.lm.ngrams import NgramModel
from segscore.lm.sentences import read_sentences

_SPHINX = "a binary Sphinx model: convert it to ARPA with sphinx_lm_convert -ofmt arpa"
_IRSTLM = "a binary IRSTLM model: convert it to ARPA with compile-lm --text=yes"
_UNREAD = {  # by how the file starts
    b"Trie Language Model": _SPHINX,
    b"\x11\0\0\0Darpa Trigram LM": _SPHINX,
    b"\0\0\0\x11Darpa Trigram LM": _SPHINX,
    b"blmt ": _IRSTLM,
    b"Qblmt ": _IRSTLM,
    b"SRILM_BINARY_NGRAM": "a binary SRILM model: convert it to ARPA with ngram -write-lm",
    b"\xd6\xfd\xb2\x7e": "an OpenFst graph: give the ARPA file that it was made from",
    b"#JSGF": "a JSGF grammar: give it as grammar=",
}


@dataclass(frozen=True)
class LanguageModelFile:
    """A file that holds a language model, or text from which to estimate one.

    Making one looks only at the file's first bytes, and refuses a file of the wrong kind.

    Args:
        path: An ARPA or binary KenLM model, or plain text.
        order: For plain text, the order of the model to estimate. Otherwise None.
        encoding: The file's code page, if it is not Unicode.
    """

    path: StrPath
    order: int | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        head = self._read_head()
        for start, what in _UNREAD.items():
            if head.startswith(start):
                raise InputError(f"this is {what}", self.path)
        if self.order and head.startswith(kenlm.MAGIC):
            raise InputError("this is a KenLM model, not plain text: give it as lm=", self.path)
        kind = "KenLM's binary" if head.startswith(kenlm.MAGIC) else "ARPA"
        note(self.path, f"text for a {self.order}-gram model" if self.order else f"{kind} model")

    def digest(self) -> str:
        """Hash all that `read` depends on, but for its lexicon."""
        with open_again(self.path) as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        return hashlib.sha256(repr((content, self.order, self.encoding)).encode()).hexdigest()

    def read(self, lexicon: Lexicon) -> NgramModel:
        """Read or estimate the model. `lexicon` says how plain text divides into words."""
        if self.order:
            text = read_sentences(self.path, lexicon, self.encoding)
            return estimate_kneser_ney(text, self.order, self.path)
        if self._read_head().startswith(kenlm.MAGIC):
            return kenlm.read_kenlm(self.path, self.encoding)
        return read_arpa(self.path, self.encoding)

    def validate(self) -> None:
        """Raise what `read` would."""
        if self.order:
            read_sentences(self.path, Lexicon({}), self.encoding)
        else:
            self.read(Lexicon({}))

    def _read_head(self) -> bytes:
        with open_bytes(self.path) as (stream, _):
            return stream.read(64)
