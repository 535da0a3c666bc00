"""Plain text, from a list of commands to a shelf of books, as sentences of a lexicon's words."""

import logging
import re
from array import array
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from segscore.errors import InputError
from segscore.formats.progress import progress
from segscore.formats.text import StrPath, read_blocks
from segscore.kernels.ranges import join_ranges
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.lm.ngrams import END, START, UNKNOWN
from segscore.lm.scanning import WordNumbers
from segscore.text.transcripts import tokenise

_PAGE = 2000  # lines whose layout is judged together, since a file may join many texts
_CLOSERS = r"""["'’”»)\]_*」』）]*+"""
_STOP = re.compile(rf"[.!?…。！？؟।]{_CLOSERS}$")
_INNER_STOP = re.compile(rf"[.!?…؟।](?<=\w\w.){_CLOSERS} |[。！？]{_CLOSERS}.")
_ABBREVIATION = re.compile(
    r"\W*+(?:(?:[^\W\d]\.){2,}|(?!I)[A-Z]\.|(?i:mrs?|ms|dr|prof|st|mt|jr|sr|vs|mme|mlle)\.)"
)
_WIDE = re.compile("[\u3001-\u30ff\u3400-\u9fff\uff01-\uff60]")
_WIDE_MARK = re.compile(f"[。！？，、；：]++{_CLOSERS}")
_SPHINX_ID = re.compile(r"(?<=</s>)[ \t]*+\([^()\s]++\)$")
_BREAK = 1  # the number of </s>

_log = logging.getLogger(__name__)


class Sentences(NamedTuple):
    vocabulary: list[str]  # <s>, </s>, <unk>, and then the text's words
    words: np.ndarray  # int32: the sentences end to end, each from its <s> to its </s>


def read_sentences(path: StrPath, lexicon: Lexicon, encoding: str | None = None) -> Sentences:
    """Read text as sentences of `lexicon`'s words. Any other word is kept, in small letters."""
    tokens = _WordFinder(lexicon)
    pieces = []
    labelled = 0
    with progress("reading the text", "words") as bar:
        for lines, following in _read_pages(path, encoding):
            if "\\data\\" in lines and any(line.startswith("ngram ") for line in lines):
                raise InputError("this is an ARPA model, not plain text: give it as lm=", path)
            if _has_ids(lines, lexicon):
                lines = ["".join(line.split(None, 1)[1:]) for line in lines]
                labelled += len(lines)
                text = "\n".join(lines) + "\n"
            else:
                text = _unwrap_lines(lines, following)
            pieces.append(tokens.find_words(text))
            bar.update(len(pieces[-1]))
    if labelled:
        _log.warning("%s: lines start with utterance ids or numbers, which are left out", path)
    words = np.concatenate([[_BREAK], *pieces, [_BREAK]], dtype=np.int32)
    del pieces
    if lexicon.longest_phrase > 1:
        words = tokens.join_phrases(words)
    words = words[np.append(True, (words[1:] != _BREAK) | (words[:-1] != _BREAK))]
    if len(words) == 1:
        raise InputError("the text has no words", path)
    words = np.insert(words, np.flatnonzero(words[:-1] == _BREAK) + 1, 0)[1:]
    used = np.zeros(len(tokens.indices), np.bool_)
    used[words] = used[:3] = True
    vocabulary = [word for word, kept in zip(tokens.indices, used.tolist(), strict=True) if kept]
    return Sentences(vocabulary, (np.cumsum(used, dtype=np.int32) - 1)[words])


def _read_pages(path: StrPath, encoding: str | None) -> Iterator[tuple[list[str], str]]:
    """Read runs of stripped lines, each with the line after it. The last run is never short."""
    lines: list[str] = []
    for _, text in read_blocks(path, encoding):
        more = list(map(str.strip, text[:-1].split("\n")))
        lines += [_SPHINX_ID.sub("", line) for line in more] if END in text else more
        while len(lines) > 2 * _PAGE:
            yield lines[:_PAGE], lines[_PAGE]
            del lines[:_PAGE]
    yield lines, ""


def _has_ids(lines: list[str], lexicon: Lexicon) -> bool:
    """Whether the lines are like those of Kaldi's `text`: each starts with a code of its own."""
    seen: set[str] = set()
    for line in filter(None, lines):
        first = line.split(None, 1)[0]
        if first in seen or not re.fullmatch(r"[!-~]*\d[!-~]*", first[:256]) or lexicon.find(first):
            return False
        seen.add(first)
    return len(seen) > 1


def _unwrap_lines(lines: list[str], following: str) -> str:
    """Join the lines, without the line ends that only keep prose within a margin.

    Prose is wrapped if sentences end within its lines, and most lines that end in no stop are
    about as long as the longest. In any other text a line end is a sentence's end.
    """
    text = "\n".join(lines) + "\n"
    nexts = [*lines[1:], following]
    inner = len(_INNER_STOP.findall(text))
    if 20 * inner < len(lines) - lines.count(""):
        return text
    runs_on = [at for at, line in enumerate(lines) if line and nexts[at]]
    unended = [
        at for at in runs_on if not _STOP.search(lines[at][-8:]) or _ends_in_abbreviation(lines[at])
    ]
    lengths = sorted(len(lines[at]) for at in unended)
    margin = lengths[len(lengths) * 9 // 10] if lengths else 0
    full = [at for at in unended if len(lines[at]) >= 0.7 * margin]
    if not 20 <= margin <= 200 or len(full) < 0.7 * len(unended) or 3 * len(full) < len(runs_on):
        return text
    ends = ["\n"] * len(lines)
    for at in full:
        last = lines[at][-2:]
        within_word = last[-1] == "-" and last[0].isalpha()
        ends[at] = "" if within_word or (_WIDE.match(last[-1]) and _WIDE.match(nexts[at])) else " "
    return "".join(chain.from_iterable(zip(lines, ends, strict=True)))


def _ends_in_abbreviation(text: str) -> bool:
    """Whether the last token is an abbreviation, whose full stop ends no sentence."""
    return bool(_ABBREVIATION.fullmatch(text.rsplit(None, 1)[-1]))


class _WordFinder:
    """Finds the words of each distinct token between spaces once."""

    def __init__(self, lexicon: Lexicon) -> None:
        self.lexicon = lexicon
        self.numbers = WordNumbers()
        self.indices = {START: 0, END: _BREAK, UNKNOWN: 2}
        # Token t is the words found[starts[t + 1]:starts[t + 2]]. Token -1 is a line end.
        self.found = array("i", [_BREAK])
        self.starts = array("q", [0, 1])
        self.rest = ""

    def find_words(self, text: str) -> np.ndarray:
        text = self.rest + text
        self.rest = ""
        if not text[-1:].isspace():  # a word is wrapped over the end of the page
            text, _, self.rest = text.rpartition(" ")
        if not text.isascii():
            text = re.sub(r"[^\S \n]", " ", _WIDE_MARK.sub(r"\g<0> ", text))
        tokens = self.numbers.number_words(text) + 1
        for token in self.numbers.list_words(len(self.starts) - 2):
            self.found.extend(self._number_words(tokenise(token, self.lexicon)))
            ends = _STOP.search(token[-8:]) and not _ends_in_abbreviation(token)
            if ends or token.lower() in (START, END):
                self.found.append(_BREAK)
            self.starts.append(len(self.found))
        starts = np.frombuffer(self.starts, np.int64)
        places = join_ranges(starts[tokens], starts[tokens + 1] - starts[tokens])
        return np.frombuffer(self.found, np.int32)[places]

    def join_phrases(self, words: np.ndarray) -> np.ndarray:
        """Join what the lexicon has as one entry, such as new_york, where a transcript would."""
        openers = {fold(word.split("_")[0]) for word in self.lexicon.entries if "_" in word}
        spelt = list(self.indices)
        opens = np.array([fold(word) in openers for word in spelt])
        breaks = np.flatnonzero(words == _BREAK)
        for sentence in np.unique(np.searchsorted(breaks, np.flatnonzero(opens[words]))):
            own = words[breaks[sentence - 1] + 1 : breaks[sentence]]
            said = [spelt[word] for word in own.tolist()]
            if len(joined := tokenise(" ".join(said), self.lexicon)) < len(own):
                own[:] = self._number_words(joined) + [_BREAK] * (len(own) - len(joined))
        return words

    def _number_words(self, words: list[str]) -> list[int]:
        spelt = (word if word in self.lexicon.entries else fold(word) for word in words)
        return [self.indices.setdefault(word, len(self.indices)) for word in spelt]
