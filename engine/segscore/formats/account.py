"""How each input was read: what `check` prints, and what a job keeps in its folder.

Readers say what they decided with `note`, `doubt` and `count_audio`. As with logging, they need not
know who is listening: whatever runs inside `keep_account()` is added to that account.
"""

import contextlib
import contextvars
import json
import logging
import os
import uuid
from collections.abc import Collection, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

ACCOUNT = "inputs_read.txt"
LOSS = {"loss": True}  # the `extra` of a warning that speech or words may be lost or misplaced
_NOT_OF_INPUTS = ("segscore.runtime", "segscore.kernels")

Item = TypeVar("Item")
_Files = dict[str, set[str]]  # what was said, and of which files

_log = logging.getLogger(__name__)


@dataclass
class Account:
    notes: _Files = field(default_factory=dict)
    # For each stretch of audio, the seconds that were read and those that its header declares.
    audio: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)

    def lines(self) -> list[str]:
        """Format the account, in an order that does not depend on which process read what."""
        lines = sorted(f"{_name_files(files)}: {text}" for text, files in self.notes.items())
        if self.audio:
            lines.append(_describe_hours(sorted(self.audio.values(), key=lambda each: each[0])))
        lines += [f"warning: {warning}" for warning in sorted(self.warnings)]
        return [" ".join(line.splitlines()) for line in lines]


_OPEN: list[Account] = []  # not a context variable, which the threads that read audio would lack
_DOUBTS: contextvars.ContextVar[_Files | None] = contextvars.ContextVar("doubts", default=None)
_TRIAL = contextvars.ContextVar("trial", default=False)


def note(path: str | os.PathLike[str], text: str) -> None:
    """Say how a file was read. Files of which the same is said share a line."""
    for account in () if _TRIAL.get() else _OPEN:
        account.notes.setdefault(text, set()).add(os.fspath(path))


def count_audio(stretch: str, seconds: float, declared: float | None) -> None:
    """Count a stretch of audio, once however often it is read."""
    for account in _OPEN:
        account.audio[stretch] = seconds, declared


def doubt(path: str | os.PathLike[str], text: str) -> None:
    """Warn that part of a file is not used, or that it could be read in another way."""
    if _TRIAL.get():
        return
    if (doubts := _DOUBTS.get()) is None:
        _log.warning("%s: %s", path, text, extra=LOSS)
    else:
        doubts.setdefault(text, set()).add(os.fspath(path))


@contextlib.contextmanager
def gather_doubts() -> Iterator[None]:
    """Give one warning for all the files that raise the same doubt."""
    doubts: _Files = {}
    token = _DOUBTS.set(doubts)
    try:
        yield
    finally:
        _DOUBTS.reset(token)
    for text, files in doubts.items():
        doubt(_name_files(files), text)


@contextlib.contextmanager
def suppress_notes() -> Iterator[None]:
    """Drop the notes and doubts of a trial reading, which may not hold for the input."""
    token = _TRIAL.set(True)
    try:
        yield
    finally:
        _TRIAL.reset(token)


@contextlib.contextmanager
def keep_account() -> Iterator[Account]:
    """Keep an account of all that is read meanwhile. It also serves as a decorator."""
    logger = logging.getLogger("segscore")
    account = Account()
    logger.addHandler(_WARNINGS)
    _OPEN.append(account)
    try:
        yield account
    finally:
        _OPEN[:] = [other for other in _OPEN if other is not account]
        if not _OPEN:
            logger.removeHandler(_WARNINGS)


def current() -> Account | None:
    return _OPEN[-1] if _OPEN else None


def save_notes(folder: Path, items: Iterable[Item]) -> Generator[Item, None, None]:
    """Pass on a worker's items, first saving what it read in `folder` for `collect` to find."""
    path = folder / f"{uuid.uuid4().hex}.account"
    with keep_account() as account:
        for item in items:
            if account != Account():
                said = account.notes, account.audio, account.warnings
                account.notes, account.audio, account.warnings = {}, {}, set()
                with open(path, "a", encoding="ascii") as file:
                    file.write(json.dumps(said, default=list) + "\n")
            yield item


def collect(folder: Path) -> None:
    """Add what was read by other processes, and by earlier attempts at the job."""
    for path in folder.glob("*.account") if _OPEN else ():
        for line in path.read_bytes().splitlines():
            with contextlib.suppress(ValueError):  # its process was killed as it wrote
                add(Account(*json.loads(line)))


def add(other: Account) -> None:
    """Take in what another process read."""
    for account in _OPEN:
        for text, files in other.notes.items():
            account.notes.setdefault(text, set()).update(files)
        account.audio |= other.audio
        account.warnings.update(other.warnings)


def move(folder: Path, lasting: Path) -> None:
    """Keep the accounts of a folder that is to be deleted, for a later attempt to `collect`."""
    for path in folder.glob("*.account"):
        path.replace(lasting / path.name)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith(_NOT_OF_INPUTS):
            for account in _OPEN:
                account.warnings.add(record.getMessage())
        # Python prints a warning that no handler takes, and this one must not count as a taker.
        alone = logging.getLogger("segscore").handlers == [self] and not logging.root.handlers
        if alone and logging.lastResort:
            logging.lastResort.handle(record)


_WARNINGS = _Warnings(logging.WARNING)


def _name_files(files: Collection[str]) -> str:
    return min(files) + (f" and {len(files) - 1} more" if len(files) > 1 else "")


def _describe_hours(audio: list[tuple[float, float | None]]) -> str:
    def describe(seconds: Iterable[float]) -> str:
        total = sum(seconds)
        return f"{total / 3600:.2f} h ({total:.1f} s)"

    line = f"audio: {describe(read for read, _ in audio)} read"
    if declared := [declared for _, declared in audio if declared is not None]:
        line += f"; the headers declare {describe(declared)}"
    if undeclared := [read for read, declared in audio if declared is None]:
        line += f"; no header gives the length of {describe(undeclared)}"
    return line
