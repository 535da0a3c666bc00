"""Random changes to log-mel frames, so that a few speakers and rooms stand in for many.

They work on the spectrum rather than the audio, and so cost next to nothing.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

# The shares of chunks that get each change.
_ROOMS = 0.2
_NOISES = 0.3
_TELEPHONES = 0.08
_GATES = 0.1
_WARP = 0.05  # of the mel scale: about an eighth in frequency
_CHANNEL = 0.15  # deviation of the offset that CMVN may have left
_ECHO_FRAMES = 40
_BAND_MASKS = 2
_WIDEST_BAND = 0.15  # of the spectrum
_TIME_MASKS = 4
_LONGEST_MASK = 12  # frames
_DECIBEL = np.log(10) / 10


class Augmenter:
    """Changes chunks [B, T, F] that have been through CMVN. The host draws every number."""

    def __init__(self, prior: np.ndarray | None, random: np.random.Generator) -> None:
        """`prior` [2, F] is the log spectrum's mean and variance; None if it is no spectrum."""
        self._prior = prior
        self._random = random

    def __call__(self, frames: Tensor, speech: Tensor) -> Tensor:
        """`speech` [B, T] says which frames are not silence."""
        if self._prior is not None:
            frames = self._change_surroundings(self._warp(frames), speech)
        batch, count, size = frames.shape
        frames = frames + _CHANNEL * self._draw_curves(frames, batch)
        bands = self._draw_mask(batch, size, _BAND_MASKS, _WIDEST_BAND * size)
        times = self._draw_mask(batch, count, _TIME_MASKS, _LONGEST_MASK)
        return frames * _like(frames, bands[:, None]) * _like(frames, times[:, :, None])

    def _warp(self, frames: Tensor) -> Tensor:
        """Move the formants and the harmonics, as another vocal tract and pitch would."""
        batch, _, size = frames.shape
        places = np.arange(size)
        bends = np.stack(
            [
                1 - np.exp(-5 * (places + 1) / size),  # a longer or shorter vocal tract
                0.4 * np.sin(2 * np.pi * places / size),
                0.3 * np.sin(3 * np.pi * places / size),
                0.6 * np.exp(-8 * places / size),  # the lowest bands, which resolve the pitch
            ]
        )
        shifts = _WARP * size * self._random.uniform(-1, 1, (batch, len(bends))) @ bends
        sources = (places + shifts).clip(0, size - 1)
        return frames @ _like(frames, np.maximum(1 - abs(sources[:, None] - places[:, None]), 0))

    def _change_surroundings(self, frames: Tensor, speech: Tensor) -> Tensor:
        """Give some chunks echoes, noise, a telephone line or a gate, and redo their CMVN."""
        assert self._prior is not None
        mean, variance = _like(frames, self._prior)
        power = (frames * variance.sqrt() + mean - mean.max()).exp()
        for i in range(len(frames)):
            if self._random.random() < _ROOMS:
                power[i] = self._add_echoes(power[i])
            if self._random.random() < _NOISES:
                power[i] = self._add_noise(power[i], power[i - 1].flip(0))
            if self._random.random() < _TELEPHONES:
                power[i] = self._narrow(power[i])
            if self._random.random() < _GATES:
                power[i] = self._gate(power[i], speech[i])
        changed = power.clamp(min=1e-20).log()
        weights = speech[..., None] + 1e-4
        old_mean, old_deviation = _measure_moments(frames, weights)
        new_mean, new_deviation = _measure_moments(changed, weights)
        return (changed - new_mean) * (old_deviation / new_deviation) + old_mean

    def _add_echoes(self, power: Tensor) -> Tensor:
        decay = self._random.uniform(15, 70)  # frames in which echoes lose 60 dB
        echoes = np.exp(-60 * _DECIBEL * np.arange(_ECHO_FRAMES) / decay)
        echoes *= np.exp(-_DECIBEL * self._random.uniform(0, 15)) / echoes.sum()
        past = functional.pad(power, (0, 0, _ECHO_FRAMES, 0))[:-1].unfold(0, _ECHO_FRAMES, 1)
        return power + (past @ _like(power, echoes[::-1])) * self._draw_flutter(power)

    def _add_noise(self, power: Tensor, voice: Tensor) -> Tensor:
        """Add a steady noise of any colour, or a far voice, 10 to 30 dB below the speech."""
        if self._random.random() < 0.3:
            noise = voice
        else:
            colour = power.mean(0) ** self._random.random() * self._draw_curves(power, 1)[0].exp()
            noise = colour * self._draw_flutter(power)
        level = np.exp(-_DECIBEL * self._random.uniform(10, 30))
        return power + noise * (level * power.sum() / noise.sum())

    def _narrow(self, power: Tensor) -> Tensor:
        """Leave only a faint hiss in the top quarter of the bands, and weaken the lowest."""
        size = power.shape[1]
        places = np.arange(size) / size
        passed = (places < self._random.uniform(0.7, 0.78)) * 1.0
        passed *= (places / self._random.uniform(0.01, 0.14)).clip(0.2, 1) ** 4
        hiss = power.mean() * 1e-6 * self._draw_flutter(power)
        return power * _like(power, passed + 10 ** self._random.uniform(-8, -5)) + hiss

    def _gate(self, power: Tensor, speech: Tensor) -> Tensor:
        """Turn the pauses down, as far as digital silence, as an editor or a codec may."""
        floor = np.exp(-_DECIBEL * self._random.uniform(50, 100))
        gain = np.exp(-_DECIBEL * self._random.uniform(5, 80))
        return torch.where(speech[:, None], power, power * gain + floor)

    def _draw_flutter(self, power: Tensor) -> Tensor:
        """Draw the factors [T, F] by which a noise's power varies. Wide bands vary less."""
        deviations = np.linspace(0.9, 0.3, power.shape[1], dtype=np.float32)
        normal = self._random.standard_normal(tuple(power.shape), np.float32)
        return _like(power, normal * deviations).exp()

    def _draw_curves(self, frames: Tensor, count: int) -> Tensor:
        """Draw smooth curves [count, 1, F] over the bands, with a deviation near 1."""
        size = frames.shape[-1]
        cosines = np.cos(np.pi * np.arange(6)[:, None] * (np.arange(size) + 0.5) / size)
        return _like(frames, self._random.normal(0, 0.55, (count, 1, 6)) @ cosines)

    def _draw_mask(self, batch: int, size: int, count: int, widest: float) -> np.ndarray:
        """Draw [batch, size], with `count` runs of zeros in each row, as SpecAugment does."""
        centres = self._random.uniform(0, size, (batch, count, 1))
        widths = self._random.uniform(0, widest, (batch, count, 1))
        return (abs(np.arange(size) - centres) >= widths / 2).min(1)


def _like(tensor: Tensor, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)).to(tensor.device, non_blocking=True)


def _measure_moments(frames: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean and deviation [B, 1, F] of each chunk's frames."""
    weights = weights / weights.sum(1, keepdim=True)
    mean = (frames * weights).sum(1, keepdim=True)
    variance = ((frames - mean).square() * weights).sum(1, keepdim=True)
    return mean, (variance + 1e-4).sqrt()
