"""Ctrl-C, which Python loses if it arrives while a finaliser or a handler of `fork` is running."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.02


@contextlib.contextmanager
def defer_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. A process that is started inside does not see it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = []
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    # A fork inherits the handler, but a fresh interpreter only the mask, which Windows lacks.
    set_mask = getattr(signal, "pthread_sigmask", None)
    mask = set_mask(signal.SIG_BLOCK, [signal.SIGINT]) if set_mask else None
    try:
        yield
    finally:
        if set_mask:
            set_mask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def insist_on_interrupts() -> Iterator[None]:
    """Make the block end in `KeyboardInterrupt` once Ctrl-C is pressed. For the main thread.

    An interrupt that Python drops is sent again. One that a library turns into another error, as
    imports and compilers do, is restored.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # a background job
        yield
        return
    pressed = []
    report = sys.unraisablehook

    def interrupt(*_: Any) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    def send_again(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        else:
            report(dropped)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = send_again
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the program is ending anyway
        if pressed:
            raise KeyboardInterrupt
