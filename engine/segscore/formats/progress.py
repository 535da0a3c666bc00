"""A progress bar for long reads."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from tqdm import tqdm

_wanted = ContextVar("progress", default=True)


@contextlib.contextmanager
def show_progress(wanted: bool) -> Iterator[None]:
    """Turn the bars of `progress` on or off for a while."""
    before = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(before)


def progress(name: str, unit: str, total: int | None = None) -> tqdm:
    """Make a bar that is shown only on a terminal, and only after two seconds."""
    off = None if _wanted.get() else True
    return tqdm(
        desc=name, total=total, leave=False, disable=off, unit=f" {unit}", unit_scale=True, delay=2
    )
