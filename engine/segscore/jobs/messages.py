"""What the user reads when something goes wrong: one line for each foreseeable cause."""

import errno
import importlib.metadata
import logging
import sys
import traceback
from pathlib import Path

from segscore.errors import InputError

REFUSED, STOPPED, INTERRUPTED = 2, 1, 130
GO_ON = "Run the same command again to go on from there."


def explain(error: BaseException) -> tuple[int, str] | None:
    """The exit status and message for `error`, or None if it is a bug that needs its traceback."""
    if isinstance(error, InputError):
        return REFUSED, str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, f"interrupted. Finished work is kept. {GO_ON}"
    if _while_importing("torchaudio", error):
        return REFUSED, _torchaudio_mismatch(error)
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or "No space left on device" in str(error):  # safetensors has its own error class
        return STOPPED, f"the disk is full. Free some space. Finished work is kept. {GO_ON}"
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return STOPPED, "out of memory. Lower memory_mb, batch_size or threads, and run it again."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return STOPPED, f"{place}{error.strerror or error}"
    return None


def _while_importing(package: str, error: BaseException) -> bool:
    if isinstance(error, ModuleNotFoundError) and error.name == package:
        return True
    return any(
        frame.f_code.co_name == "<module>"
        and Path(frame.f_code.co_filename).parts[-2:] == (package, "__init__.py")
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )


def _torchaudio_mismatch(error: BaseException) -> str:
    def installed(package: str) -> str:
        try:
            return f"{package} {importlib.metadata.version(package)}"
        except importlib.metadata.PackageNotFoundError:
            return f"{package} (not installed)"

    cause = str(error).strip().partition("\n")[0]
    return (
        f"{installed('torchaudio')} does not load beside {installed('torch')} ({cause}). "
        "They must be builds for the same platform, both CUDA or both CPU-only. Install the two "
        "from one source: pip install --force-reinstall torch torchaudio"
    )


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning: " if record.levelno >= logging.WARNING else ""
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may hold the line
        print(f"{clear}segscore: {kind}{record.getMessage()}", file=sys.stderr)


def log_to_stderr() -> None:
    logger = logging.getLogger("segscore")
    if not any(isinstance(handler, _Handler) for handler in logger.handlers):
        logger.addHandler(_Handler())
        logger.setLevel(logging.INFO)
