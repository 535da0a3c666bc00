"""A CTC network as an `AcousticModel`: its tokens are phones, and its blank is silence.

A token lasts for any number of frames, so its unit is a segment of one frame that repeats. Every
labelling of the frames is then one path, and sums over paths are CTC's.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from segscore.features.pretrained import Pretrained
from segscore.features.scores import ScoreFrontEnd
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import NO_UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.tokens import TokenSet
from segscore.models.acoustic import AcousticModel, DecodingDefaults, Missing, ScoreTraits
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
from segscore.text.phones import convert_phones

LETTER_LM_WEIGHT = 0.4
_SUBWORD_LM_WEIGHT = 0.15  # such a network has learnt much of the language itself
_TRAITS = ScoreTraits(
    state_beam=0.2, unit_beam=0.7, closed_beam=4, frame_credit=1.3, fits_steadily=True
)


class CtcModel(AcousticModel):
    """Its filler is whichever token is best at each frame."""

    family = "ctc"
    tokens: TokenSet

    def __init__(self, tokens: TokenSet, front_end: ScoreFrontEnd) -> None:
        self.tokens = tokens
        self.front_end = front_end
        lm_weight = choose_lm_weight(tokens)
        self.decoding = DecodingDefaults(lm_weight=lm_weight, insertion_penalty=0.0, beam=10.0)
        self.unit_names = (*SPECIAL_NAMES, *tokens.columns)
        self.context = _build_context(tokens)

    @classmethod
    def from_pretrained(cls, network: Pretrained, precision: str = "auto") -> "CtcModel":
        """Make a model of a CTC network, whose large layers will run in `precision`."""
        tokens = network.tokens
        assert tokens
        shift = network.hop / network.sample_rate
        return cls(tokens, ScoreFrontEnd(len(tokens.names), shift, network, precision))

    @property
    def traits(self) -> ScoreTraits:
        return _TRAITS

    def fit_lexicon(self, lexicon: Lexicon) -> tuple[Lexicon, Missing]:
        if not set(lexicon.phones) <= set(self.phones):
            phones = [name for name in self.phones if name != self.tokens.separator]
            lexicon = convert_phones(lexicon, phones)
        return lexicon.restrict_to(self.phones)

    def digest(self) -> str:
        return hashlib.sha256(ascii((self.tokens, self.front_end.settings)).encode()).hexdigest()

    def make_scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple["_Scorer", np.ndarray]:
        columns = np.array([self.tokens.blank] * FIRST_UNIT + [*self.tokens.columns.values()])
        scorer = _Scorer(columns, self.tokens.blanks[1:], machine)
        return scorer, np.zeros((len(columns), 1), np.float32)


def choose_lm_weight(tokens: TokenSet) -> float:
    """Return the default `lm_weight` of a network with these tokens."""
    return _SUBWORD_LM_WEIGHT if tokens.has_subwords else LETTER_LM_WEIGHT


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

    def __init__(self, columns: np.ndarray, other_blanks: Sequence[int], machine: Machine) -> None:
        self._columns = columns
        self._other_blanks = other_blanks
        self._upload = machine.upload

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
        for column in self._other_blanks:
            scores[:, :, SILENCE] = scores[:, :, SILENCE].maximum(logs[:, :, column])
        scores[:, :, FILLER] = logs.amax(2)
        ended = np.arange(start, start + logs.shape[1]) >= lengths[:, None]
        if ended.any():
            scores.masked_fill_(self._upload(ended)[..., None], -math.inf)
        return scores[:, :, None]
