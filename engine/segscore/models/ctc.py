"""A CTC network as an `AcousticModel`: its tokens are phones, and its blank is silence.

A token lasts for any number of frames, so its unit is a segment of one frame that repeats. Every
labelling of the frames is then one path, and sums over paths are CTC's.
"""

import hashlib
import math
from typing import Any

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.features.pretrained import Pretrained
from segscore.features.scores import ScoreFrontEnd
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import NO_UNIT
from segscore.lexicons.tokens import TokenSet, check_tokens
from segscore.models.acoustic import AcousticModel, DecodingDefaults, ScoreTraits
from segscore.models.context import (
    END,
    FILLER,
    FIRST_UNIT,
    SILENCE,
    SINGLE,
    SPECIAL_NAMES,
    ContextDependency,
    ContextRule,
    TokenLoop,
)

_TRAITS = ScoreTraits(
    state_beam=0.2, unit_beam=0.7, closed_beam=4, frame_credit=1.3, fits_steadily=True
)


class CtcModel(AcousticModel):
    """Its filler is whichever token is best at each frame."""

    family = "ctc"
    decoding = DecodingDefaults(lm_weight=0.4, insertion_penalty=0.0, beam=10.0)
    tokens: TokenSet

    def __init__(self, tokens: TokenSet, front_end: ScoreFrontEnd) -> None:
        self.tokens = tokens
        self.front_end = front_end
        self.unit_names = (*SPECIAL_NAMES, *tokens.columns)
        self.context = _build_context(tokens)

    @classmethod
    def from_pretrained(cls, network: Pretrained) -> "CtcModel":
        if not network.is_ctc:
            cause = "it has no CTC head, so it cannot decode or align. Train on it with encoder="
            raise InputError(cause, network.name)
        tokens = _read_tokens(network)
        shift = network.hop / network.sample_rate
        return cls(tokens, ScoreFrontEnd(len(tokens.names), shift, network))

    @property
    def traits(self) -> ScoreTraits:
        return _TRAITS

    def digest(self) -> str:
        return hashlib.sha256(ascii((self.tokens, self.front_end.settings)).encode()).hexdigest()

    def make_scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple["_Scorer", np.ndarray]:
        columns = np.array([self.tokens.blank] * FIRST_UNIT + [*self.tokens.columns.values()])
        return _Scorer(columns, machine), np.zeros((len(columns), 1), np.float32)


def _build_context(tokens: TokenSet) -> ContextDependency:
    units = {name: unit for unit, name in enumerate(tokens.columns, FIRST_UNIT)}
    first, later = ({name: units[name] for name in table.values()} for table in tokens.pieces)
    separator = units[tokens.separator] if tokens.separator else None
    loop = TokenLoop(first, later if tokens.divides_words else {}, separator)
    rules = {name: _build_rules(name, unit) for name, unit in units.items()}
    return ContextDependency((rules,), tokens=loop)


def _build_rules(name: str, unit: int) -> tuple[ContextRule, ...]:
    """A token and the blanks after it. The graph places those that follow a word."""
    held = ((0, 2, unit, 0.0), (2, 2, unit, 0.0), (1, 1, SILENCE, 0.0))
    return (
        ContextRule(((0, 1, unit, 0.0), (1, 1, unit, 0.0)), places=frozenset((END, SINGLE))),
        ContextRule((*held, (2, 1, SILENCE, 0.0)), right=frozenset([name])),
        ContextRule((*held, (2, 1, NO_UNIT, 0.0))),
    )


class _Scorer:
    granule = 1

    def __init__(self, columns: np.ndarray, machine: Machine) -> None:
        self._columns, self._upload = columns, machine.upload

    def __call__(
        self,
        features: Tensor,
        lengths: np.ndarray,
        start: int,
        stop: int,
        units: np.ndarray | None = None,
        *,
        borrow: bool = False,
    ) -> Tensor:
        logs = features[:, start:stop].log_softmax(2)
        columns = self._columns if units is None else self._columns[units]
        scores = logs.index_select(2, self._upload(columns))
        scores[:, :, FILLER] = logs.amax(2)
        ended = np.arange(start, start + logs.shape[1]) >= lengths[:, None]
        return scores.masked_fill_(self._upload(ended)[..., None], -math.inf)[:, :, None]


def _read_tokens(network: Pretrained) -> TokenSet:
    settings, numbers = network.json("tokenizer_config.json"), network.json("vocab.json")
    if not numbers:
        raise InputError("it has no vocab.json to name its tokens", network.name)
    numbers = numbers.get(settings.get("target_lang") or "", numbers)  # one list for each language
    added: dict[str, Any] = settings.get("added_tokens_decoder", {})
    numbers = {each["content"]: int(n) for n, each in added.items()} | numbers
    numbers = network.json("added_tokens.json") | numbers
    if not all(type(number) is int for number in numbers.values()):
        raise InputError("its vocab.json is not one list of numbered tokens", network.name)
    names, count = {number: name for name, number in numbers.items()}, network.config["vocab_size"]
    if names.keys() >= set(range(count)) and len(network.json("vocab.json")) <= count:
        delimiter = settings.get("word_delimiter_token")
        listed = ["|" if names[i] == delimiter else names[i] for i in range(count)]
        return check_tokens(listed, network.config.get("pad_token_id") or 0, network.name)
    raise InputError(f"it lists {len(names)} tokens, but gives {count} scores", network.name)
