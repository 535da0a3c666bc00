"""A CTC network's tokens: their lists, and words spelt in them."""

import functools
import heapq
import json
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.text import StrPath, excerpt, read_text
from segscore.lexicons.lexicon import PLAIN_MARKS

_BLANKS = ("<blk>", "<blank>", "<ctc_blank>", "<b>", "<pad>", "[pad]", "<eps>", "<epsilon>", "")
_SEPARATORS = ("|", "<space>", " ")
_SPECIAL = re.compile(r"<[^<>]+>|\[[^\[\]]+\]")
_OPENS, _CONTINUES = "▁", "##"  # SentencePiece's and WordPiece's marks
_SYLLABLE = re.compile(
    "[\u3041-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U000323af]"
)  # kana, Han
_SPELLINGS = 4  # of a word in subwords

Spelling = tuple[str, ...]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TokenSet:
    """What each column of the scores stands for."""

    names: tuple[str, ...]
    blank: int

    @functools.cached_property
    def blanks(self) -> tuple[int, ...]:
        """The blank's column, and then any others that mean the same.

        fairseq lists `<s>` and `<pad>`, and its networks use the first. In Chinese and Japanese a
        separator is no sign of a word's end, since most networks write it only between clauses.
        """
        others = [0] if self.names[:2] == ("<s>", "<pad>") else []
        letters = [name for name in self.names if name.isalpha()]
        syllables = sum(bool(_SYLLABLE.fullmatch(name)) for name in letters)
        latin = sum(map(str.isascii, letters))
        if syllables > latin and syllables >= 0.9 * (len(letters) - latin):
            others += [column for column, name in enumerate(self.names) if name in _SEPARATORS]
        return tuple(dict.fromkeys([self.blank, *others]))

    @functools.cached_property
    def has_subwords(self) -> bool:
        return any(len(name) > 1 and name.startswith((_OPENS, _CONTINUES)) for name in self.names)

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        """The column of each token that can be said. Markers such as `<s>` cannot."""
        return {
            name: column
            for column, name in enumerate(self.names)
            if column not in self.blanks
            and (name in _SEPARATORS or (name and not _SPECIAL.fullmatch(name)))
        }

    @functools.cached_property
    def separator(self) -> str | None:
        """The token between words. Subwords have none: they mark where a word begins."""
        if self.has_subwords:
            return None
        return next((name for name in (_OPENS, *_SEPARATORS) if name in self.columns), None)

    @functools.cached_property
    def pieces(self) -> tuple[dict[str, str], dict[str, str]]:
        """The tokens that may begin a word, and those that may follow, by their text."""
        names = [name for name in self.columns if name != self.separator and not name.isspace()]
        for mark, marks_first in ((_OPENS, True), (_CONTINUES, False)):
            if marked := {name[len(mark) :]: name for name in names if name.startswith(mark)}:
                plain = {name: name for name in names if not name.startswith(mark)}
                return (marked, plain) if marks_first else (plain, marked)
        return ({name: name for name in names},) * 2

    @property
    def divides_words(self) -> bool:
        """False for a bare list of characters, as for Chinese."""
        return bool(self.separator) or self.pieces[0] is not self.pieces[1]

    def spellings(self, word: str) -> list[Spelling]:
        """The likeliest ways to write it. Case, and then accents and marks, give way if need be."""
        for form in _forms(word):
            if found := self._spell(form):
                return found
        first, _, rest = word.replace("-", "_").partition("_")
        between = (self.separator,) if self.separator else ()
        starts = self.spellings(first) if first and rest else []
        ends = self.spellings(rest) if starts else []
        return [(*start, *between, *end) for start in starts for end in ends][:_SPELLINGS]

    @functools.cached_property
    def _longest(self) -> int:
        return max((len(text) for table in self.pieces for text in table), default=0)

    def _spell(self, word: str) -> list[Spelling]:
        first, later = self.pieces
        if self._longest == 1 and first is later:
            return [tuple(word)] if word and all(map(first.__contains__, word)) else []
        # A list does not say how its tokenizer divides words. Subwords are listed commonest first,
        # so Zipf's law stands in for a unigram model's probabilities.
        best: list[list[tuple[float, Spelling]]] = [[(0.0, ())]]
        if "" in first:
            best[0].append((self._cost(first[""]), (first[""],)))
        for end in range(1, len(word) + 1):
            ways = (
                (cost + self._cost(name), (*before, name))
                for start in range(max(end - self._longest, 0), end)
                for cost, before in best[start]
                if (name := (later if before else first).get(word[start:end]))
            )
            best.append(heapq.nsmallest(_SPELLINGS, ways))
        found = [spelling for _, spelling in best[-1]] if word else []
        merged = self._merge_byte_pairs(word) if found and "" in first else None
        return [*found, merged] if merged and merged not in found else found

    def _cost(self, name: str) -> float:
        return math.log(10 * (self.columns[name] + 10))

    def _merge_byte_pairs(self, word: str) -> Spelling | None:
        """As byte-pair encoding divides it, if the tokens are listed in the order of its merges."""
        parts, columns = [_OPENS, *word], self.columns
        while pairs := [
            (columns[pair], i)
            for i in range(len(parts) - 1)
            if (pair := parts[i] + parts[i + 1]) in columns
        ]:
            _, i = min(pairs)
            parts[i : i + 2] = [parts[i] + parts[i + 1]]
        return tuple(parts) if all(part in columns for part in parts) else None


def token_text(spelling: Iterable[str]) -> str:
    return "".join(name.removeprefix(_OPENS).removeprefix(_CONTINUES) for name in spelling)


def _forms(word: str) -> Iterator[str]:
    yield from (word, word.upper(), word.lower())
    plain = unicodedata.normalize("NFKC", word.translate(PLAIN_MARKS))
    bare = "".join(c for c in unicodedata.normalize("NFD", plain) if not unicodedata.combining(c))
    for form in (plain, bare, re.sub(r"['.]", "", plain), re.sub(r"['.]", "", bare)):
        yield from (form, form.upper(), form.lower())


def read_tokens(path: StrPath, columns: int | None, encoding: str | None = None) -> TokenSet:
    """Read a token a line, `token number` lines, or JSON. `columns` is as for `make_token_set`."""
    text = read_text(path, encoding)
    names = _from_json(text, path) if re.match(r'\s*[{\[]\s*"', text) else _from_lines(text, path)
    return make_token_set(names, columns, path)


def make_token_set(listed: Iterable[str], columns: int | None, path: StrPath) -> TokenSet:
    """Find the blank among the names of the scores' columns.

    Args:
        listed: The names, in the order of the columns.
        columns: How many the scores have, if that is known yet.
        path: What messages call the list.
    """
    names = list(listed)
    if isinstance(listed, Mapping):
        names = _order_tokens(list(listed.items()), path)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("expected a list of tokens, or their numbers by name", path)
    while len(names) > (columns or 1) and re.fullmatch(r"#\d+", names[-1]):
        names.pop()  # one of Kaldi's disambiguation symbols
    columns = columns or len(names)
    folded = [name.lower() for name in names]
    blank = next((folded.index(name) for name in _BLANKS if name in folded), None)
    if blank is None and len(names) == columns - 1:
        _log.warning("%s: no token is named as the blank, so the last column is taken for it", path)
        names, blank = [*names, _BLANKS[0]], len(names)
    if len(names) != columns:
        raise InputError(
            f"it lists {len(names)} tokens, but the scores have {columns} columns", path
        )
    if blank is None and names[0] not in "-_":
        raise InputError("no token is the blank: name it <blk>, <blank> or <pad>", path)
    note(path, f"{columns} tokens; the blank is column {blank or 0}")
    return check_tokens(names, blank or 0, path)


def check_tokens(names: Sequence[str], blank: int, path: StrPath) -> TokenSet:
    tokens = TokenSet(tuple(names), blank)
    for column, name in enumerate(names):
        if column != blank and tokens.columns.get(name, column) != column:
            raise InputError(f"the token {excerpt(name)} is listed twice", path)
    if not tokens.pieces[0]:
        raise InputError("it has no token that a word could begin with", path)
    if any(name.endswith(("@@", "</w>")) or re.match("Ġ[a-z]", name) for name in names):
        cause = "subwords must be marked as SentencePiece (▁) or WordPiece (##) marks them"
        raise InputError(cause, path)
    return tokens


def _order_tokens(pairs: Sequence[tuple[str, Any]], path: StrPath) -> list[str]:
    """The tokens in the order of their numbers."""
    numbers = [number for _, number in pairs]
    if not all(type(n) is int for n in numbers) or sorted(numbers) != list(range(len(pairs))):
        raise InputError(f"its tokens must be numbered from 0 to {len(pairs) - 1}, once each", path)
    return [name for name, _ in sorted(pairs, key=lambda pair: pair[1])]


def _from_json(text: str, path: StrPath) -> list[str]:
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}", path, error.lineno) from None
    if isinstance(found, dict):
        return _order_tokens(list(found.items()), path)
    return found


def _from_lines(text: str, path: StrPath) -> list[str]:
    lines = text.rstrip("\n").split("\n")
    pairs = [re.fullmatch(r"(.+?)[ \t]+(\d{1,9})\s*", line) for line in lines]
    if all(pairs):
        return _order_tokens([(pair[1], int(pair[2])) for pair in pairs if pair], path)
    # SentencePiece writes a score after a tab.
    names = [line.split("\t")[0].strip(" ") or line for line in lines]
    for number, name in enumerate(names, 1):
        if len(name.split()) > 1:
            raise InputError("expected a token alone, or a number on every line", path, number)
    return names
