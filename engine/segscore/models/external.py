"""A user's own CTC network, behind a protocol that asks only for its scores."""

import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from segscore.corpora.in_memory import clean_scores
from segscore.errors import InputError
from segscore.features.frames import Framed, make_framed
from segscore.features.networks import resample
from segscore.features.scores import ScoreFrontEnd
from segscore.kernels.machine import Machine
from segscore.lexicons.tokens import make_token_set
from segscore.models.ctc import CtcModel
from segscore.settings.features import FeatureSettings

_SPARE_FRAMES = 8  # that a network's convolutions may add or drop at the ends


@runtime_checkable
class TokenScorer(Protocol):
    """A CTC network that a `Recognizer` or an `Aligner` can use as its model.

    Attributes:
        tokens: What each column of the scores stands for. The blank is named `<blk>`, `<blank>` or
            `<pad>`.
        sample_rate: The rate, in Hz, of the audio that `score` takes.
        frame_shift: The seconds from one frame of scores to the next.
    """

    tokens: Sequence[str]
    sample_rate: int
    frame_shift: float

    def score(self, samples: Tensor) -> Tensor:
        """Return logits or log probabilities [frames, tokens], on any device.

        `samples` is float32 [T] on the CPU, of at most about a minute. Several threads call this at
        once, unless the engine has `threads=1`.
        """
        ...


def wrap_scorer(scorer: TokenScorer) -> CtcModel:
    """Make an acoustic model of a user's network."""
    rate, shift = scorer.sample_rate, scorer.frame_shift
    if not (isinstance(rate, numbers.Integral) and 2000 <= rate <= 192_000):
        raise InputError(f"the model's sample_rate must be a whole number of Hz, not {rate!r}")
    if not (isinstance(shift, numbers.Real) and 0.001 <= shift <= 1):
        raise InputError(f"the model's frame_shift must be in seconds, such as 0.02, not {shift!r}")
    tokens = make_token_set(scorer.tokens, None, "the model's tokens")
    return CtcModel(tokens, _FrontEnd(scorer, len(tokens.names)))


class _FrontEnd(ScoreFrontEnd):
    def __init__(self, scorer: TokenScorer, width: int) -> None:
        super().__init__(width, float(scorer.frame_shift))
        self.settings = FeatureSettings(sample_rate=int(scorer.sample_rate), normalise="none")
        self._scorer = scorer

    def framer(self, machine: Machine, speed: float, cache: Path | None = None) -> "_Framer":
        """Nothing is cached, since nothing tells one such network from another."""
        return _Framer(self._scorer, self.width, machine.device)


class _Framer:
    def __init__(self, scorer: TokenScorer, width: int, device: torch.device) -> None:
        self._scorer = scorer
        self._width = width
        self._device = device
        self.hop = round(scorer.frame_shift * scorer.sample_rate)

    def frame_count(self, samples: int, rate: int) -> int:
        return samples * self._scorer.sample_rate // rate // self.hop

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        wanted = self._scorer.sample_rate
        return [self._score(torch.tensor(resample(wave, rate, wanted))) for wave in waves]

    def _score(self, samples: Tensor) -> Framed:
        expected = len(samples) // self.hop
        steps = samples[: expected * self.hop].reshape(expected, self.hop)
        energy = np.log(steps.numpy().var(1) + 1e-10)
        scores = clean_scores(self._scorer.score(samples))
        frames, width = scores.shape
        if width != self._width or abs(frames - expected) > _SPARE_FRAMES:
            raise InputError(
                f"the model gave scores of the shape [{frames}, {width}], but its frame_shift and "
                f"tokens mean about [{expected}, {self._width}]"
            )
        energy = np.pad(energy, (0, _SPARE_FRAMES), "edge")[:frames]
        return make_framed(scores.to(self._device), energy)
