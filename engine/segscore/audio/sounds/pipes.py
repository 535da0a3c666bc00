"""The output of a `wav.scp` command."""

import functools
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from typing import IO

from segscore.errors import InputError

MAX_PIPE_BYTES = 8 << 30
_OPEN_FILES = "/proc/self/fd"  # where Linux names a file that even a killed job cannot leave behind


def command_output(command: str) -> IO[bytes]:
    """A temporary file with what the command writes, so that memory stays bounded."""
    temporary = (
        tempfile.TemporaryFile if os.path.isdir(_OPEN_FILES) else tempfile.NamedTemporaryFile
    )
    with ExitStack() as stack, tempfile.TemporaryFile() as messages:
        output: IO[bytes] = stack.enter_context(temporary(prefix="segscore-"))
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


def path_of(output: IO[bytes]) -> str:
    """Where this process may open a `command_output` again."""
    return f"{_OPEN_FILES}/{output.fileno()}" if os.path.isdir(_OPEN_FILES) else output.name


# The segments of one recording come together, and must not each run its command again.
shared_output = functools.lru_cache(maxsize=4)(command_output)
