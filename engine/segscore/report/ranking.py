"""The top few of a stream."""

import heapq
from collections.abc import Callable
from typing import Any


class Top:
    """The items of highest rank; of equals, the earliest."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._offers = 0
        self._heap: list[tuple[Any, int, Any]] = []

    def offer(self, rank: Any, make: Callable[..., Any], *parts: Any) -> None:
        """The item is `make(*parts)`, which is called only if it is kept."""
        self._offers += 1
        if len(self._heap) < self._size:
            heapq.heappush(self._heap, (rank, -self._offers, make(*parts)))
        elif rank > self._heap[0][0]:
            heapq.heapreplace(self._heap, (rank, -self._offers, make(*parts)))

    def items(self) -> list[Any]:
        return [item for _, _, item in sorted(self._heap, reverse=True)]
