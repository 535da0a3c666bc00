"""Open a sound file or a command's output for decoding, in spite of a false header."""

import functools
import io
import logging
import os
import re
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import soundfile

from segscore.errors import InputError
from segscore.formats.flac import DecodedFlac, decode_short_flac
from segscore.formats.utterances import Utterance
from segscore.settings.runtime import Reading

MAX_PIPE_BYTES = 8 << 30
_MAX_OGG_PAGE = 65_307
_NONBLOCK = getattr(os, "O_NONBLOCK", 0)
_UNKNOWN_SIZE = 0x7FFF0000  # streaming writers put this or more where the size belongs

_log = logging.getLogger(__name__)


class _Stream(soundfile.SoundFile):
    """A decoder that only moves forward, and keeps what it got before any damage."""

    damaged = False

    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which makes FLAC decode frames again and
        # restarts an MP3 decoder without its bit reservoir. An explicit `seek` still works.
        return False

    def take(self, frames: int) -> np.ndarray:
        """Up to `frames` more frames, [frames, channels] float32."""
        block = np.empty((0 if self.damaged else frames, self.channels), np.float32)
        if not len(block):
            return block
        before = self.tell()
        try:
            return block[: self.buffer_read_into(block.data, "float32")]
        except soundfile.LibsndfileError:
            self.damaged = True
        try:
            return block[: max(self.tell() - before, 0)]
        except soundfile.LibsndfileError:
            return block[:0]


Sound = _Stream | DecodedFlac


@contextmanager
def source_file(utterance: Utterance, reading: Reading) -> Iterator[str]:
    """The name of a file that holds the utterance's recording."""
    if utterance.problem:
        raise InputError(utterance.problem)
    if utterance.kind != "pipe":
        yield utterance.source
    elif not reading.allow_pipes:
        raise InputError("this is a shell command; allow_pipes=true lets it run", utterance.source)
    elif utterance.start or utterance.end is not None:
        output = _shared_output(utterance.source)  # the reference keeps the file alive
        yield output.name
    else:
        with _command_output(utterance.source) as output:
            yield output.name


@contextmanager
def open_sound(utterance: Utterance, reading: Reading, *, whole: bool = False) -> Iterator[Sound]:
    """The utterance's recording, ready to decode. `whole` says that all of it will be read."""
    name = utterance.source
    with ExitStack() as stack:
        path = stack.enter_context(source_file(utterance, reading))
        file = stack.enter_context(open_regular(path))
        size, head = os.fstat(file.fileno()).st_size, file.read(1024)
        if not size:
            raise InputError("the audio file is empty", name)
        if whole and (decoded := decode_short_flac(file, head, size)):
            yield decoded
            return
        size_at = _false_wav_size(file, size, name) if head.startswith(b"RIFF") else None
        if head.startswith(b"NIST_1A"):
            _check_sphere(head, size, name)
        elif head.startswith(b"OggS"):
            _check_ogg(file, size, name)
        file.seek(0)
        try:
            if size_at is not None:
                sound = _Stream(_Resized(file, size_at, size - size_at - 4))
            elif name.lower().endswith(".mp3") and head[:3] != b"ID3" and head[0] != 0xFF:
                sound = _Stream(os.fsencode(path))  # only its name shows that it is an MP3
            else:
                # libsndfile closes the descriptor when it fails, whatever it is told.
                sound = _Stream(os.dup(file.fileno()))
        except soundfile.LibsndfileError as error:
            raise InputError(_unreadable(head, error), name) from None
        with sound:
            yield sound


def open_regular(path: str) -> io.FileIO:
    """Open a file, refusing devices and named pipes, which could block for ever."""
    try:
        file = io.FileIO(path, opener=lambda p, mode: os.open(p, mode | _NONBLOCK))
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot be read: {cause}", path) from None
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise InputError("this is not a regular file", path)
    return file


def _unreadable(head: bytes, error: soundfile.LibsndfileError) -> str:
    if head[4:8] == b"ftyp" or head.startswith(b"\x1aE\xdf\xa3"):
        return "MP4, M4A and WebM audio cannot be read: convert it to FLAC or WAV with ffmpeg"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the audio: run git lfs pull"
    if head.startswith((b"RIFF", b"fLaC", b"OggS", b"NIST_1A", b"FORM")):
        return f"the audio file is damaged or cut short: {error.error_string}"
    return "not readable as WAV, FLAC, MP3, Ogg, SPHERE or AIFF audio"


def _false_wav_size(file: io.FileIO, size: int, name: str) -> int | None:
    """Where the data chunk's size is stored, if it claims less audio than the file holds."""
    position = 12
    for _ in range(64):
        file.seek(position)
        if len(header := file.read(8)) < 8:
            return None
        claimed = int.from_bytes(header[4:], "little")
        if header.startswith(b"data"):
            break
        position += 8 + claimed + claimed % 2
    else:
        return None
    held = size - position - 8
    if held < claimed < _UNKNOWN_SIZE:
        _log.warning("%s: truncated: it holds %d%% of its audio", name, 100 * held // claimed)
    if held - claimed < 10:
        return None
    file.seek(position + 8 + claimed)
    after = file.read(9)
    for tail in (after, after[claimed % 2 :]):  # not every writer pads an odd chunk
        fits = int.from_bytes(tail[4:8], "little") <= held - claimed
        if tail.startswith((b"ID3", b"TAG")) or (re.match(rb"\w[\w ]{3}", tail) and fits):
            return None  # metadata follows, so the size is true
    return position + 4


def _check_sphere(head: bytes, size: int, name: str) -> None:
    if re.search(rb"sample_coding [^\n]*(shorten|wavpack|shortpack)", head):
        raise InputError("compressed SPHERE cannot be read: convert it with sph2pipe", name)
    claimed = 1
    for field in (rb"sample_count", rb"sample_n_bytes", rb"channel_count"):
        match = re.search(field + rb" -i (\d+)", head)
        claimed *= int(match[1]) if match else 0
    if 0 <= size - 1024 < claimed:
        share = 100 * (size - 1024) // claimed
        _log.warning("%s: truncated: it holds %d%% of its audio", name, share)


def _check_ogg(file: io.FileIO, size: int, name: str) -> None:
    """Ogg stores no length, but flags its last page, whose header gives that page's size."""
    file.seek(max(size - _MAX_OGG_PAGE, 0))
    tail = file.read(_MAX_OGG_PAGE)
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    whole = len(page) >= 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
    if not (whole and page[5] & 4):
        _log.warning("%s: truncated: the stream stops before its last page", name)


class _Resized(io.RawIOBase):
    """A view of a WAV file in which the size at `offset` reads as `size`."""

    def __init__(self, file: io.FileIO, offset: int, size: int) -> None:
        self._file, self._offset = file, offset
        self._patch = min(size, 0xFFFFFFFF).to_bytes(4, "little")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:  # called from C, which cannot receive an exception
            return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        view = memoryview(buffer)
        count = self._file.readinto(view) or 0
        for index, byte in enumerate(self._patch, self._offset - start):
            if 0 <= index < count:
                view[index] = byte
        return count


def _command_output(command: str) -> IO[bytes]:
    """A temporary file with what the command writes, so that memory stays bounded."""
    with ExitStack() as stack, tempfile.TemporaryFile() as messages:
        output = stack.enter_context(tempfile.NamedTemporaryFile(prefix="segscore-"))
        with subprocess.Popen(
            command.removesuffix("|"),
            shell=True,
            executable=shutil.which("bash"),  # what Kaldi's recipes are written for
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=messages,
        ) as process:
            assert process.stdout
            while chunk := process.stdout.read(1 << 20):
                if output.tell() + len(chunk) > MAX_PIPE_BYTES:
                    process.kill()
                    raise InputError(f"wrote more than {MAX_PIPE_BYTES >> 30} GiB", command)
                output.write(chunk)
        if process.returncode or not output.tell():
            messages.seek(max(messages.seek(0, os.SEEK_END) - 300, 0))
            said = " ".join(messages.read().decode(errors="replace").split())
            status = process.returncode
            what = f"failed with status {status}" if status else "wrote nothing"
            raise InputError(f"the command {what}" + (f": {said}" if said else ""), command)
        output.flush()
        stack.pop_all()
    return output


# The segments of one recording come together, and must not each run its command again.
_shared_output = functools.lru_cache(maxsize=4)(_command_output)
