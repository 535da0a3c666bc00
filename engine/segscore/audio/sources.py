"""Where a recording's bytes are: in a file, in a Kaldi archive, or in a command's output."""

import functools
import io
import os
import shutil
import stat
import subprocess
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from segscore.audio.streams import Stream, read_at
from segscore.errors import InputError, UnreadableError
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

MAX_PIPE_BYTES = 8 << 30
PIPE_REFUSED = "this is a shell command; allow_pipes=true lets it run"
_NONBLOCK = getattr(os, "O_NONBLOCK", 0)
_OPEN_FILES = "/proc/self/fd"  # where Linux names a file that even a killed job cannot leave behind


@contextmanager
def open_source(utterance: Utterance, reading: Reading) -> Iterator[io.FileIO]:
    """Open the file that holds the utterance's recording, after running any command."""
    if utterance.problem:
        raise InputError(utterance.problem)
    path = utterance.source
    if utterance.kind == "archive":
        path = path.rpartition(":")[0]
    elif utterance.kind == "pipe":
        if not reading.allow_pipes:
            raise InputError(PIPE_REFUSED, path)
        output = (_run_once if utterance.is_segment else run_command)(utterance.source)
        path = f"{_OPEN_FILES}/{output.fileno()}" if os.path.isdir(_OPEN_FILES) else output.name
    try:
        with open_regular(path) as file:
            yield file
    except InputError as error:  # decoders do not know the name
        raise type(error)(error.cause, utterance.source) from None
    except OSError as error:
        raise UnreadableError(f"cannot be read: {error.strerror}", utterance.source) from None
    finally:
        if utterance.kind == "pipe" and not utterance.is_segment:
            output.close()


def open_regular(path: str) -> io.FileIO:
    """Open a file, refusing devices and named pipes, which could block for ever."""
    try:
        file = io.FileIO(path, opener=lambda name, mode: os.open(name, mode | _NONBLOCK))
    except FileNotFoundError:
        raise UnreadableError("no such file", path) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise UnreadableError(f"cannot be read: {cause}", path) from None
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise InputError("this is not a regular file", path)
    return file


def read_stamp(file: io.FileIO) -> tuple[int, int, int]:
    """Read a file's size, and times that show a change. Windows' `ctime` is that of creation."""
    status = os.fstat(file.fileno())
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def find_archive_entry(file: io.FileIO, source: str) -> Stream:
    """Find the recording at `archive:offset`: a WAV from Kaldi, or any file from kaldiio."""
    offset = int(source.rpartition(":")[2])
    size = os.fstat(file.fileno()).st_size
    head = read_at(file, min(offset, size), 16)
    if head.startswith(b"RIFF"):
        start = offset
        end = start + 8 + int.from_bytes(head[4:8], "little")
    elif head.startswith(b"AUDIO") and len(head) == 16 and head[5] <= 8:
        start = offset + 6 + head[5]
        end = start + int.from_bytes(head[6 : 6 + head[5]], "little")
    elif head.startswith(b"\0B"):
        raise InputError("this archive holds features, not audio: list it in a feats.scp")
    else:
        raise InputError("no WAV starts at this offset of the archive")
    return Stream(start, min(end, size), missing=max(end - size, 0))


def run_command(command: str) -> IO[bytes]:
    """Run a `wav.scp` command. Its output goes to a temporary file, so memory stays bounded."""
    # Kaldi's recipes are written for bash. On Windows, Python can start only the system's shell.
    shell = shutil.which("bash") if os.name == "posix" else None
    with ExitStack() as stack, tempfile.TemporaryFile() as messages:
        output = stack.enter_context(_create_temporary())
        with subprocess.Popen(
            command.removesuffix("|"),
            shell=True,
            executable=shell,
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
            raise UnreadableError(f"the command {what}" + (f": {said}" if said else ""), command)
        output.flush()
        stack.pop_all()
    return output


def _create_temporary() -> IO[bytes]:
    """Create a file that can be opened again, and that is gone once nothing refers to it."""
    if os.path.isdir(_OPEN_FILES):
        return tempfile.TemporaryFile(prefix="segscore-")
    # Windows would refuse to open again a file that is to be deleted as it is closed.
    file = tempfile.NamedTemporaryFile(prefix="segscore-", delete=False)  # noqa: SIM115
    weakref.finalize(file, _delete_temporary, file.file, file.name)
    return file


def _delete_temporary(file: IO[bytes], path: str) -> None:
    with suppress(OSError):
        file.close()
        os.unlink(path)


# The segments of one recording come together, and must not each run its command again.
_run_once = functools.lru_cache(maxsize=4)(run_command)
