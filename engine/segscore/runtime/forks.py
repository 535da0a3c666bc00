"""The former names of what `pools.py` has."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from segscore.runtime.pools import Pool, Result, Task, may_fork, open_pool


class Forks(Pool[Task, Result]):
    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        return open_pool(*arguments, **named)

    def __init__(self, work: Callable[[Task], Result], *arguments: Any, **named: Any) -> None: ...


@contextlib.contextmanager
def meanwhile(work: Callable[[], None], niceness: int = 0) -> Iterator[None]:
    if not may_fork():
        yield
        return
    with Pool([lambda _: work()]) as pool:
        pool.submit(None)
        yield
