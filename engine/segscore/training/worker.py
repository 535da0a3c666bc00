"""What a pass over the corpus has in each thread or process that runs it."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

from segscore.formats.lexicon import Lexicon
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import transcript_graph
from segscore.kernels.machine import Machine
from segscore.models.context import ContextDependency

Made = TypeVar("Made")
_KEPT_GRAPHS = 2048


class Worker:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self._made: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}

    def once(self, make: Callable[..., Made], *arguments: Any) -> Made:
        """`make(*arguments)`, which is kept until it is asked for with other objects."""
        held = self._made.get(make)
        if (
            not held
            or len(held[0]) != len(arguments)
            or any(map(operator.is_not, held[0], arguments))
        ):
            held = self._made[make] = arguments, make(*arguments)
        return held[1]


def transcript_graphs(
    context: ContextDependency, lexicon: Lexicon
) -> Callable[[tuple[str, ...]], UnitGraph]:
    """From a transcript to its graph. Under `Worker.once`, rounds share what was compiled."""
    compiler = Compiler(context, lexicon)
    return functools.lru_cache(_KEPT_GRAPHS)(lambda said: compiler.compile(transcript_graph(said)))
