"""The one place where bytes become text: compression, encodings, line ends and size limits.

A code page is asked for: charset-normalizer 3.5 read a short GBK lexicon as Korean.
"""

import codecs
import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, compress, count
from typing import NamedTuple

from segscore.errors import InputError
from segscore.formats.account import note

StrPath = str | os.PathLike[str]


class _Limit(NamedTuple):
    """The most that a file may hold, after decompression."""

    size: int  # bytes
    lines: int


HELD = _Limit(1 << 30, 10_000_000)  # a file that is read whole
_STREAMED = _Limit(4 << 30, 50_000_000)  # a file that is read line by line
MAX_LINE_CHARS = 4_000_000  # the transcript of a day of speech is about 1.2 million
MAX_WORD_CHARS = 256
MAX_EXPANSION = 200  # gzip shrinks real text 3 to 20 times

_CHUNK = 1 << 16  # the fields of this much text stay in the processor's cache
_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (b"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Office document: save it as CSV or plain text"),
    (b"\xfd7zXZ\x00", "compressed with xz: unpack it, or use gzip"),
    (b"BZh91AY", "compressed with bzip2: unpack it, or use gzip"),
    (b"{\\rtf", "rich text: save it as plain text"),
    (b"%PDF-", "a PDF document, not plain text"),
    (b"ooBinaryFile", "a binary Praat file: save it from Praat as a text file"),
)
# Byte-order marks (joined files have them in the middle), zero-width spaces, direction marks,
# soft hyphens and DOS's end-of-file byte: invisible, and never part of a word or an id.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u200e\u200f\u00ad\x1a]")
# Composing takes time that is quadratic in the length of a run of accents.
_PILE = re.compile(r"[^\w\s\0-\x7f](?<![^\w\s\0-\x7f]{2})[^\w\s\0-\x7f]{999}")
_NOT_UTF8 = re.compile("[\x01-\x08\x0e-\x19\ufffd]")
_ACCENTED_WORD = re.compile(rb"[A-Za-z][\xc3-\xc9]|[\xc3-\xc9][\x80-\xbf][a-z]")  # in UTF-8
_DOUBLE_BYTE = ("gb", "big5", "cp932", "cp949", "cp950", "euc", "shift_jis")

_PIPES: deque[tuple[tuple[int, ...], bytes]] = deque(maxlen=4)

_log = logging.getLogger(__name__)


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """A whole file in NFC with `\\n` line ends. `encoding` applies only if it is not Unicode."""
    return _clean("".join(_decode(path, encoding, HELD)))


def read_lines(path: StrPath, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, stripped and in NFC, with its number from 1. Streams."""
    for numbers, lines in read_line_blocks(path, encoding):
        yield from zip(numbers, lines, strict=True)


def read_line_blocks(
    path: StrPath, encoding: str | None = None
) -> Iterator[tuple[list[int], list[str]]]:
    """What `read_lines` gives, many lines at a time, for readers that work by columns."""
    for first, text in read_blocks(path, encoding):
        lines = list(map(str.strip, text[:-1].split("\n")))
        yield list(compress(count(first), lines)), list(filter(None, lines))


def read_blocks(path: StrPath, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Runs of whole lines in NFC, each ending in `\\n`, with the number of the first. Streams."""
    first, rest = 1, ""
    for piece in chain(_decode(path, encoding, _STREAMED), "\n"):
        whole, newline, rest = (rest + piece).rpartition("\n")
        if newline:
            yield first, _clean(whole) + newline
            first += whole.count("\n") + 1


def report(problem: InputError, problems: list[InputError] | None) -> None:
    """Raise `problem`, unless the caller is collecting every problem in a list."""
    if problems is None:
        raise problem
    problems.append(problem)


def excerpt(value: str) -> str:
    """`value` quoted for a message, cut short if it is long."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def _clean(text: str) -> str:
    if text.isascii():
        return text.replace("\x1a", "")
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _decode(path: StrPath, encoding: str | None, limit: _Limit) -> Iterator[str]:
    with open_bytes(path) as (stream, stored):
        codec = _codec(stream, stored, path, encoding, limit)
        if codec != "utf-8":
            note(path, f"text in {codec}")
        decoder = codecs.getincrementaldecoder(codec)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line, column = 1, 0
        for chunk in _chunks(stream, stored, path, limit):
            try:
                piece = newlines.decode(decoder.decode(chunk, not chunk), not chunk)
            except UnicodeError as error:
                raise _undecodable(error, codec, encoding, path, line) from None
            if "\0" in piece:
                line += piece.count("\n", 0, piece.index("\0"))
                raise InputError("this is not a text file: it has NUL bytes", path, line)
            if not piece.isascii() and (pile := _PILE.search(piece)):
                line += piece.count("\n", 0, pile.start())
                raise InputError("the line has 1,000 accents or symbols in a row", path, line)
            # A chunk is shorter than the limit, so only a line that spans chunks can pass it.
            first = piece.find("\n")
            if column + (len(piece) if first < 0 else first) > MAX_LINE_CHARS:
                raise InputError(f"the line has over {MAX_LINE_CHARS:,} characters", path, line)
            column = column + len(piece) if first < 0 else len(piece) - piece.rindex("\n") - 1
            line += piece.count("\n")
            yield piece


def open_again(path: StrPath) -> io.BufferedIOBase:
    """Open a file, or a pipe such as a shell's <(...), which gives its bytes only once.

    A job may read an input twice, and reads it again for its digest, so the last pipes are kept.
    """

    def identity(status: os.stat_result) -> tuple[int, ...]:
        return status.st_dev, status.st_ino, status.st_mtime_ns

    if _PIPES and (held := dict(_PIPES).get(identity(os.stat(path)))) is not None:
        return io.BytesIO(held)
    if (file := open(path, "rb")).seekable():  # noqa: SIM115
        return file
    with file:
        held = b"".join(_chunks(file, HELD.size, path, HELD))
        _PIPES.append((identity(os.fstat(file.fileno())), held))
    return io.BytesIO(held)


@contextmanager
def open_bytes(path: StrPath) -> Iterator[tuple[io.BufferedIOBase, int]]:
    """The file's bytes, decompressed and seekable, and its size as stored."""
    if "\0" in os.fspath(path):
        raise InputError(f"{excerpt(os.fspath(path))} is not a file name")
    try:
        with open_again(path) as stream:
            zipped = stream.read(2) == b"\x1f\x8b"
            stored = stream.seek(0, os.SEEK_END)
            stream.seek(0)
            yield (gzip.GzipFile(fileobj=stream) if zipped else stream), stored
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged or cut short ({error})", path) from None
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except IsADirectoryError:
        raise InputError("this is a folder, but a file is needed", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None


def _chunks(
    stream: io.BufferedIOBase, stored: int, path: StrPath, limit: _Limit
) -> Iterator[bytes]:
    """The stream from its start, ending with an empty chunk."""
    if stream.seekable():
        stream.seek(0)
    size = lines = 0
    while chunk := stream.read(_CHUNK):
        size, lines = size + len(chunk), lines + (chunk.count(b"\n") or chunk.count(b"\r"))
        if max(size, stored) > limit.size:
            raise InputError(f"the text is larger than the limit of {limit.size >> 30} GiB", path)
        if lines > limit.lines:
            raise InputError(f"the file has over {limit.lines:,} lines", path)
        if size > max(16 << 20, MAX_EXPANSION * stored):
            raise InputError(f"the file expands to over {MAX_EXPANSION} times its size", path)
        yield chunk
    yield b""


def _codec(
    stream: io.BufferedIOBase, stored: int, path: StrPath, encoding: str | None, limit: _Limit
) -> str:
    """A byte-order mark decides; then valid UTF-8; then the user's code page; then evidence."""
    named = _look_up_codec(encoding) if encoding else None
    head = stream.read(1 << 16)
    for magic, what in _NOT_TEXT:
        if head.startswith(magic):
            raise InputError(f"this is {what}", path)
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    if b"\0" in head:
        return named if named and named.startswith(("utf-16-", "utf-32-")) else _wide_codec(head)

    decoder, three_byte = codecs.getincrementaldecoder("utf-8")(), False
    try:
        for chunk in _chunks(stream, stored, path, limit):
            piece = decoder.decode(chunk, not chunk)
            if named and not three_byte and not piece.isascii():
                three_byte = max(piece) >= "\u0800"
    except UnicodeDecodeError:
        if named:
            return named
        if head.startswith(b";;; # CMUdict"):  # the releases with this header are in Latin-1
            return "latin-1"
        if _is_gb_chinese(head):
            _log.warning("%s: not UTF-8; read as GBK Chinese (encoding= overrides this)", path)
            return "gb18030"
        return "utf-8"  # decoding will fail, and name the line
    # A word or two of GBK can be valid UTF-8 by chance (一 reads as һ), but then as two-byte
    # letters only, while real Chinese, Japanese or Korean takes three, and accents are in words.
    doubted = not three_byte and stored < 256 and not _ACCENTED_WORD.search(head)
    if named and named.startswith(_DOUBLE_BYTE) and doubted:
        return named
    return "utf-8"


def _look_up_codec(encoding: str) -> str:
    try:
        b"ab  ".decode(encoding, "ignore")  # refuses codecs such as base64 too
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        cause = f"encoding={encoding} is not a known encoding; examples: gbk, big5, cp1252"
        raise InputError(cause) from None
    return "gb18030" if name in ("gb2312", "gbk") else name  # a superset of both


def _wide_codec(head: bytes) -> str:
    """UTF-16 without a mark: spaces and line ends put their zero bytes on one side."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    # Other alphabets have few zero bytes in UTF-16, but then they do not look like UTF-8.
    stray = even + odd < len(head) // 4 and not _NOT_UTF8.search(head.decode(errors="replace")[:-1])
    if stray or max(even, odd) < max(2 * min(even, odd), len(head) // 40):
        return "latin-1"  # any bytes decode, so the NUL is what gets reported
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_gb_chinese(head: bytes) -> bool:
    """Whether the bytes are common Chinese characters, in GB 2312's rows and proportions.

    Big5 and Shift JIS leave those rows, Korean fills only the rows up to 0xC8, Japanese needs
    the kana rows, and single-byte alphabets do not come in pairs.
    """
    pairs = re.findall(rb"[\x80-\xff].", head, re.DOTALL)
    rows = [lead for lead, trail in pairs if trail >= 0xA1]
    common = sum(0xB0 <= row <= 0xD7 for row in rows)
    late = sum(0xC9 <= row <= 0xD7 for row in rows)
    symbols = sum(row in (0xA1, 0xA3, 0xA8) for row in rows)  # punctuation and pinyin
    return len(set(pairs)) >= 12 and common + symbols >= 0.95 * len(pairs) and 5 * late > common


def _undecodable(
    error: UnicodeError, codec: str, encoding: str | None, path: StrPath, line: int
) -> InputError:
    what = "the text"
    if isinstance(error, UnicodeDecodeError):
        before = error.object[: error.start].decode(codec, "replace")
        line += len(re.findall("\r\n|\r|\n", before))
        what = f"byte 0x{error.object[error.start]:02X}"
    if codec == "utf-8" and not encoding:
        cause = (
            f"{what} is not UTF-8, and the file does not say what it is. Give its code page, "
            "such as encoding=cp1252 (Western European) or encoding=gbk (Chinese)"
        )
    else:
        cause = f"{what} is not valid {codec}: the file is damaged, or needs another encoding="
    return InputError(cause, path, line)
