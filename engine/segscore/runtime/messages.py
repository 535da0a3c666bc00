"""What the user reads when something goes wrong: one line for each foreseeable cause."""

import contextlib
import errno
import logging
import sys
import traceback
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from segscore.errors import InputError

# Exit statuses.
STOPPED = 1
REFUSED = 2
INCOMPLETE = 3
INTERRUPTED = 130

GO_ON = "Run the same command again to go on from there."


def explain(error: BaseException) -> tuple[int, str] | None:
    """Return the exit status and message for `error`, or None for a bug that needs a traceback."""
    if isinstance(error, InputError):
        return REFUSED, str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, f"interrupted. Finished work is kept. {GO_ON}"
    if _arose_in_import("torchaudio", error):
        return REFUSED, _describe_mismatch(error)
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or "No space left on device" in str(error):  # safetensors has its own error class
        return STOPPED, f"the disk is full. Free some space. Finished work is kept. {GO_ON}"
    # torch raises RuntimeError on both devices.
    exhausted = any(words in str(error) for words in ("can't allocate memory", "out of memory"))
    if exhausted or isinstance(error, MemoryError):
        return STOPPED, "out of memory. Lower memory_mb, batch_size or threads, and run it again."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return STOPPED, f"{place}{error.strerror or error}"
    return None


def _arose_in_import(package: str, error: BaseException) -> bool:
    if isinstance(error, ModuleNotFoundError) and error.name == package:
        return True
    return any(
        frame.f_code.co_name == "<module>"
        and Path(frame.f_code.co_filename).parts[-2:] == (package, "__init__.py")
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )


def find_version(package: str) -> str | None:
    """Return the installed version of a package, or None."""
    import importlib.metadata  # slow to import, and seldom needed

    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _describe_mismatch(error: BaseException) -> str:
    audio, torch = (find_version(p) or "(not installed)" for p in ("torchaudio", "torch"))
    cause = str(error).strip().partition("\n")[0]
    return (
        f"torchaudio {audio} does not load beside torch {torch} ({cause}). "
        "They must be builds for the same platform, both CUDA or both CPU-only. Install the two "
        "from one source: pip install --force-reinstall torch torchaudio. On Linux that takes "
        "about 6 GB. With no GPU, add --index-url https://download.pytorch.org/whl/cpu"
    )


class _Handler(logging.Handler):
    """Gives a warning once, although every point of a sweep reads the same inputs."""

    def __init__(self) -> None:
        super().__init__()
        self._recent: deque[str] = deque(maxlen=64)

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"warning: {message}"
            if message in self._recent:
                return
            self._recent.append(message)
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may hold the line
        print(f"{clear}segscore: {message}", file=sys.stderr)


@contextlib.contextmanager
def log_to_stderr() -> Iterator[None]:
    """Print the package's notes and warnings on standard error, inside the block."""
    logger = logging.getLogger("segscore")
    handler = _Handler()
    level = logger.level
    if not any(isinstance(other, _Handler) for other in logger.handlers):
        logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
