"""The one place where bytes become text: compression, encodings, line ends and size limits.

A code page is asked for and never guessed: charset-normalizer 3.5 read a GBK lexicon as Korean.
"""

import codecs
import gzip
import io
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
# A word or two of GBK can be valid UTF-8 by chance (一 reads as һ), but only as two-byte letters.
# In real UTF-8, Chinese takes three bytes, and an accented letter is inside a word.
_SHORT_GBK = re.compile(
    rb"(?s)(?!.{,255}(?:[A-Za-z][\xc3-\xc9]|[\xc3-\xc9][\x80-\xbf][a-z]))[^\xe0-\xff]{,255}"
)
_DOUBLE_BYTE = ("gb", "big5", "cp932", "cp949", "cp950", "euc", "shift_jis")

_PIPES: deque[tuple[tuple[int, ...], bytes]] = deque(maxlen=4)


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """Read a whole file, with composed accents (NFC) and `\\n` line ends.

    Args:
        path: The file, which may be gzipped.
        encoding: Its code page, used only if it has no byte-order mark and is not UTF-8.
    """
    return normalise_text("".join(_decode(path, encoding, HELD)))


def read_lines(path: StrPath, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Stream the lines that are not blank, each stripped and with its number from 1."""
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
    """Stream runs of whole lines. Each ends in `\\n`, and comes with its first line's number."""
    first = 1
    rest = ""
    for piece in chain(_decode(path, encoding, _STREAMED), "\n"):
        whole, newline, rest = (rest + piece).rpartition("\n")
        if newline:
            yield first, normalise_text(whole) + newline
            first += whole.count("\n") + 1


def report(problem: InputError, problems: list[InputError] | None) -> None:
    """Raise `problem`, unless the caller is collecting every problem in a list."""
    if problems is None:
        raise problem
    problems.append(problem)


def excerpt(value: str) -> str:
    """Quote `value` for a message, and cut it short if it is long."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def normalise_text(text: str) -> str:
    """Compose accents (NFC), and remove the invisible characters that are part of no word."""
    if text.isascii():
        return text.replace("\x1a", "")
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _decode(path: StrPath, encoding: str | None, limit: _Limit) -> Iterator[str]:
    with open_bytes(path) as (stream, stored):
        codec = _choose_codec(_read_chunks(stream, stored, path, limit), encoding, path)
        if codec != "utf-8":
            note(path, f"text in {codec}")
        decoder = codecs.getincrementaldecoder(codec)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line, column = 1, 0
        for chunk in _read_chunks(stream, stored, path, limit):
            try:
                piece = newlines.decode(decoder.decode(chunk, not chunk), not chunk)
            except UnicodeError as error:
                raise _explain_decoding_error(error, codec, encoding, path, line) from None
            if "\0" in piece:
                line += piece.count("\n", 0, piece.index("\0"))
                cause = "this is not a text file: it has NUL bytes. If it is UTF-16 with no "
                cure = "byte-order mark, give encoding=utf-16-le or save it as UTF-8"
                raise InputError(cause + cure, path, line)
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

    def identify(status: os.stat_result) -> tuple[int, ...]:
        return status.st_dev, status.st_ino, status.st_mtime_ns

    if _PIPES and (held := dict(_PIPES).get(identify(os.stat(path)))) is not None:
        return io.BytesIO(held)
    if (file := open(path, "rb")).seekable():  # noqa: SIM115
        return file
    with file:
        held = b"".join(_read_chunks(file, HELD.size, path, HELD))
        _PIPES.append((identify(os.fstat(file.fileno())), held))
    return io.BytesIO(held)


@contextmanager
def open_bytes(path: StrPath) -> Iterator[tuple[io.BufferedIOBase, int]]:
    """Open a file as a decompressed, seekable stream. Its size as stored comes with it."""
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


def _read_chunks(
    stream: io.BufferedIOBase, stored: int, path: StrPath, limit: _Limit
) -> Iterator[bytes]:
    """The stream from its start, ending with an empty chunk."""
    if stream.seekable():
        stream.seek(0)
    size = lines = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        if max(size, stored) > limit.size:
            raise InputError(f"the text is larger than the limit of {limit.size >> 30} GiB", path)
        if lines > limit.lines:
            raise InputError(f"the file has over {limit.lines:,} lines", path)
        if size > max(16 << 20, MAX_EXPANSION * stored):
            raise InputError(f"the file expands to over {MAX_EXPANSION} times its size", path)
        yield chunk
    yield b""


def _choose_codec(chunks: Iterator[bytes], encoding: str | None, path: StrPath) -> str:
    """A byte-order mark decides. Without one it is UTF-8, or `encoding` if it cannot be that."""
    named = _look_up_codec(encoding) if encoding else None
    head = next(chunks)
    for magic, what in _NOT_TEXT:
        if head.startswith(magic):
            raise InputError(f"this is {what}", path)
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    if head.startswith(b";;; # CMUdict"):  # the releases with this header are in Latin-1
        named = named or "latin-1"
    if not named:
        return "utf-8"
    if named.startswith(_DOUBLE_BYTE) and _SHORT_GBK.fullmatch(head):
        return named
    try:
        has_nul = any("\0" in text for text in codecs.iterdecode(chain([head], chunks), "utf-8"))
    except UnicodeDecodeError:
        return named
    return named if has_nul else "utf-8"


def _look_up_codec(encoding: str) -> str:
    try:
        b"ab  ".decode(encoding, "ignore")  # refuses codecs such as base64 too
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        cause = f"encoding={encoding} is not a known encoding; examples: gbk, big5, cp1252"
        raise InputError(cause) from None
    return "gb18030" if name in ("gb2312", "gbk") else name  # a superset of both


def _explain_decoding_error(
    error: UnicodeError, codec: str, encoding: str | None, path: StrPath, line: int
) -> InputError:
    what = "the text"
    if isinstance(error, UnicodeDecodeError):
        before = error.object[: error.start].decode(codec, "replace")
        line += len(re.findall("\r\n|\r|\n", before))
        what = f"byte 0x{error.object[error.start]:02X}"
    if codec == "utf-8" and not encoding:
        cause = (
            f"{what} is not UTF-8, and the file does not say what it is. Save it as UTF-8, or "
            "give its code page, such as encoding=cp1252 (Western European) or "
            "encoding=gbk (Chinese)"
        )
    else:
        cause = f"{what} is not valid {codec}: the file is damaged, or needs another encoding="
    return InputError(cause, path, line)
