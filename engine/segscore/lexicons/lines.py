"""The lines of a lexicon file: CMUdict, Sphinx, Kaldi, HTK or the Montreal Forced Aligner's."""

import logging
import os
import re
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import compress

from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.tables import NUMBER, TITLE_ROWS, Row, find_columns, parse_table
from segscore.formats.text import MAX_WORD_CHARS, StrPath, excerpt, read_text, report
from segscore.lexicons.dialects import DESCRIPTIONS, find_dialect

MAX_PHONES = 256
INSTALL_CMUDICT = "pip install 'segscore[english]'"

Entry = tuple[str, tuple[str, ...], float]  # word, phones, log probability

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_COMMENT = re.compile(r"\s(?:#|//|;;).*")
_QUOTED_CELL = re.compile(r'(?<![^\t])" *+((?:[^\t"\s]|"")(?:[^\t"]|"")*+)"(?![^\t])')
_SEPARATED = re.compile(r'("[^"]+"|[^\s,;]+) ?[,;]')
_COLUMNS = {
    "word": "word words orthography spelling",
    "probability": "probability prob",
    "phones": "pronunciation pronunciations phones phonemes pinyin ipa arpabet",
}
_SLASHED = re.compile(r"/([^/]+)/")
_BRACKETED = re.compile(r"(?:/[^/]++/[,; ]*+)++|(?:\[[^\[\]]++\][,; ]*+)++")
_ESCAPE = re.compile(rb"\\([23][0-7]{2})|\\(['\"])")

_log = logging.getLogger(__name__)


def read_entries(
    path: StrPath, encoding: str | None, problems: list[InputError] | None, wanted: str | None
) -> Iterator[Entry]:
    """Read the entry of each line. `wanted` is a dialect, for numbers that do not tell."""
    name = path
    if os.fspath(path) == "cmudict" and not os.path.isfile(path):
        path = find_cmudict()
    numbers, lines = _read_entry_lines(path, encoding)
    if all("\t" in text for text in lines):
        lines = _join_spaced_words(lines, path)
    rows = list(map(str.split, lines))
    text = "\n".join(lines)
    words = [fields.pop(0) for fields in rows]
    htk = "[" in text and sum(map(_take_output, rows)) > 0
    if htk or "\\" in text:
        words = [_unescape_htk_word(word, htk) for word in words]
    dialect = find_dialect(rows, wanted, path)
    unspaced = "/" in text and _is_unspaced(rows)
    form = DESCRIPTIONS[dialect.name]
    if htk:
        form += "; HTK's [output] fields are ignored"
    if unspaced:
        form += "; IPA is divided by letter"
    note(name, f"lexicon of {len(rows)} lines: {form}")
    for line, word, fields in zip(numbers, words, rows, strict=True):
        if word[-1] == ")":
            word = _VARIANT.sub("", word)
        try:
            weight = dialect.take_weight(fields) if dialect.numbers else 0.0
            bracketed = fields and fields[0][0] in "/["
            ways = _strip_brackets(fields, unspaced) if bracketed else [fields]
            for phones in ways:
                if not 0 < len(phones) <= MAX_PHONES or len(word) > MAX_WORD_CHARS:
                    raise InputError(_describe_size_problem(word, phones))
                yield word, tuple(map(sys.intern, phones)), weight
        except InputError as error:
            report(InputError(error.cause, path, line), problems)


def find_cmudict() -> str:
    # Found, not imported: its import searches every installed package for its own version.
    spec = find_spec("cmudict")
    if spec is None or spec.origin is None:
        raise InputError(f"lexicon=cmudict needs a package: {INSTALL_CMUDICT}")
    return os.path.join(os.path.dirname(spec.origin), "data", "cmudict.dict")


def _read_entry_lines(path: StrPath, encoding: str | None) -> tuple[list[int], list[str]]:
    """Read the numbers and the text of the lines, without comments or a header."""
    text = read_text(path, encoding)
    if _is_table(text):
        numbers, lines = _join_table_rows(parse_table(text, path), path)
    else:
        lines = list(map(str.strip, text.split("\n")))
        numbers = range(1, len(lines) + 1)
    if _has_comment_sign(text):
        lines = [_strip_comments(line) if _has_comment_sign(line) else line for line in lines]
    numbers = list(compress(numbers, lines))
    lines = list(filter(None, lines))
    if lines and _parse_header(lines[0].split()):
        del numbers[0], lines[0]
    return numbers, lines


def _is_table(text: str) -> bool:
    """Whether a header names columns, or commas or semicolons end most of the words."""
    lines = [line for line in text[: 1 << 14].split("\n") if _strip_comments(line.strip())]
    if any(_parse_header(re.split("[\t,;]", line.replace('"', ""))) for line in lines[:TITLE_ROWS]):
        return True
    return 2 * sum(bool(_SEPARATED.match(line)) for line in lines) > len(lines)


def _parse_header(cells: list[str]) -> dict[str, int]:
    columns = find_columns(cells, _COLUMNS)
    return columns if "word" in columns and "phones" in columns else {}


def _join_table_rows(rows: list[Row], path: StrPath) -> tuple[Sequence[int], list[str]]:
    """Turn a table's rows into tab-separated lines of word, any probability, and phones."""
    for skipped, (_, header) in enumerate(rows[:TITLE_ROWS], 1):
        if columns := _parse_header(header):
            used = (f"{role} from {excerpt(header[at])}" for role, at in columns.items())
            others = [excerpt(n) for at, n in enumerate(header) if n and at not in columns.values()]
            ignored = f"; ignored: {', '.join(others)}" if others else ""
            note(path, f"table; {', '.join(used)}{ignored}")
            places = [slice(at, at + 1) for at in columns.values()]
            if not any(header[places[-1].stop :]) and columns["phones"] == max(columns.values()):
                places[-1] = slice(columns["phones"], None)  # each phone may have a cell
            rows = [
                (line, [cell for place in places for cell in cells[place]])
                for line, cells in rows[skipped:]
                if cells != header
            ]
            break
    for line, cells in rows:
        if any(cells) and not cells[0]:
            raise InputError("the row has no word", path, line)
    return [line for line, _ in rows], ["\t".join(cells).strip() for _, cells in rows]


def _has_comment_sign(text: str) -> bool:
    return "#" in text or "//" in text or ";;" in text


def _strip_comments(text: str) -> str:
    # Old CMUdict has words such as #HASH-MARK and ;SEMI-COLON, so one sign is not a comment.
    if text == "#" or text.startswith((";;", "##", "# ", "//")):
        return ""
    return _COMMENT.sub("", text)


def _join_spaced_words(lines: list[str], path: StrPath) -> list[str]:
    """Unquote tab-separated lines, and join the parts of a word that has spaces with `_`."""
    plain = []
    phrases = []
    for text in lines:
        if '"' in text:
            text = _QUOTED_CELL.sub(lambda cell: cell[1].replace('""', '"'), text)
        head, _, rest = text.partition("\t")
        if len(parts := head.split()) > 1 and not NUMBER.fullmatch(parts[1]):
            phrases.append("_".join(parts))
            text = f"{phrases[-1]} {rest}"
        plain.append(text)
    if phrases:
        message = "%s: %d words have spaces, now written as in %s"
        _log.warning(message, path, len(phrases), phrases[0])
    return plain


def _take_output(fields: list[str]) -> bool:
    """Remove HTK's `[output]` from before the probability and the phones, if it is there."""
    if len(fields) < 2 or fields[0][0] != "[":
        return False
    end = next((at for at, field in enumerate(fields[:-1], 1) if field[-1] == "]"), 0)
    if taken := end and fields[end][0] != "[":
        del fields[:end]
    return bool(taken)


def _unescape_htk_word(word: str, quoted: bool) -> str:
    """HTK escapes a quote with a backslash, and writes a byte beyond ASCII in octal."""
    if quoted and len(word) > 2 and word[0] == word[-1] == '"':
        word = word[1:-1]
    raw = _ESCAPE.sub(lambda found: found[2] or bytes([int(found[1], 8)]), word.encode())
    try:
        return "_".join(unicodedata.normalize("NFC", raw.decode()).split()) or word
    except UnicodeDecodeError:
        return word


def _is_unspaced(rows: list[list[str]]) -> bool:
    """Whether no pronunciation between slashes has a space, and some are too long for one phone."""
    ways = [way for fields in rows for way in _SLASHED.findall(" ".join(fields))]
    return not any(" " in way.strip() for way in ways) and any(map(_is_several, ways))


def _is_several(phone: str) -> bool:
    return sum(unicodedata.category(char) == "Ll" for char in phone) > 2


def _strip_brackets(fields: list[str], unspaced: bool) -> list[list[str]]:
    """Give the phones of each pronunciation, without the slashes or brackets of IPA."""
    text = " ".join(fields)
    if not _BRACKETED.fullmatch(text) or (len(fields) == 1 and text[0] == "["):
        return [fields]  # such as the phone [noise]
    ways = [way.split() for way in (_SLASHED.findall(text) or re.findall(r"\[(.*?)\]", text))]
    if unspaced:
        return [_split_ipa("".join(way)) for way in ways]
    if any(len(way) == 1 and _is_several(way[0]) for way in ways):
        raise InputError(f"put spaces between the phones of {excerpt(text)}")
    return ways


def _split_ipa(ipa: str) -> list[str]:
    """Split IPA into letters, each with its stress, its marks, and any letter tied to it."""
    phones = [""]
    for char in ipa.replace(".", ""):
        mark = unicodedata.category(char) in ("Mn", "Lm", "Sk") and char not in "ˈˌ"
        if mark or phones[-1] in ("", "ˈ", "ˌ") or phones[-1][-1] in "\u0361\u035c":
            phones[-1] += char
        else:
            phones.append(char)
    return [phone for phone in phones if phone]


def _describe_size_problem(word: str, phones: list[str]) -> str:
    if len(word) > MAX_WORD_CHARS:
        return f"the word {excerpt(word)} has over {MAX_WORD_CHARS} characters"
    if phones:
        return f"{excerpt(word)} has over {MAX_PHONES} phones"
    return f"{excerpt(word)} has no pronunciation: expected a word, then its phones"
