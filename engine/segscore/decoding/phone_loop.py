"""Phone recognition: speech as a free string of phones, heard without knowing its words."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from segscore.decoding.viterbi import Task, Viterbi
from segscore.graphs.compiler import Compiler, PhoneStart
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import Path
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel

_PHONE_COST = 10.0
_BEAM = 60.0


class Heard(NamedTuple):
    phones: list[str]
    path: Path | None  # None if the speech is too short for any unit


class PhoneLoop:
    def __init__(self, model: AcousticModel, machine: Machine, stride: int = 1) -> None:
        self._graph = Compiler(model.context, Lexicon({})).phone_loop(_PHONE_COST)
        self._viterbi = Viterbi(model, machine, stride=stride)

    def decode(self, utterances: Sequence[Tensor]) -> list[Heard]:
        """Each utterance is its frames [T, F], on the device."""
        paths = self._viterbi.paths([Task(frames, self._graph) for frames in utterances], _BEAM)
        return [Heard(self._read_phones(path) if path else [], path) for path in paths]

    def _read_phones(self, path: Path) -> list[str]:
        symbols = (self._graph.symbols[label] for label in self._graph.labels[path.arcs].tolist())
        return [symbol.phone for symbol in symbols if isinstance(symbol, PhoneStart)]
