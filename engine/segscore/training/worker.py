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
from segscore.training.checkpoints import digest

Made = TypeVar("Made")
TranscriptGraphs = Callable[[tuple[str, ...]], UnitGraph]
_KEPT_GRAPHS = 2048


class Worker:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self._made: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}
        self._graphs: tuple[str, TranscriptGraphs] | None = None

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

    def graphs(self, context: ContextDependency, lexicon: Lexicon) -> TranscriptGraphs:
        """Rounds share what was compiled. It is kept by content, since a shard is sent copies."""
        key = self.once(digest, context, lexicon)
        if not self._graphs or self._graphs[0] != key:
            compiler = Compiler(context, lexicon)
            cached = functools.lru_cache(_KEPT_GRAPHS)
            self._graphs = key, cached(lambda said: compiler.compile(transcript_graph(said)))
        return self._graphs[1]
