"""Waveforms to frames of MFCC, log-mel or LPC cepstra, and their deltas, in batches.

MFCC and log-mel follow Kaldi's defaults, without dither or the energy term.
"""

import functools
import math
import warnings
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor
from torchaudio.compliance.kaldi import get_mel_banks
from torchaudio.functional import create_dct
from torchaudio.transforms import Resample

from segscore.settings.features import FeatureSettings

PREEMPHASIS = 0.97
_LIFTER = 22
_FULL_SCALE = 32768.0


class Spectra:
    """A resolved front end on a device. `speed` above 1 imitates a faster, smaller speaker."""

    def __init__(self, front: FeatureSettings, device: torch.device, speed: float = 1.0) -> None:
        assert front.sample_rate and front.cepstra and front.mel_bins
        self.front, self.device, self.rate = front, device, front.sample_rate
        self.width = int(self.rate * front.frame_ms / 1000)
        self.hop = round(self.rate * front.shift_ms / 1000 * speed)
        self.size = 1 << (self.width + front.cepstra * (front.features == "lpcc") - 1).bit_length()
        if front.features == "lpcc":
            window = torch.hamming_window(self.width, periodic=False)
        else:
            window = torch.hann_window(self.width, periodic=False) ** 0.85
        self.window = (window * _FULL_SCALE).to(device)
        # Half the rounding noise of 16-bit audio, which only digital silence falls below.
        self._floor = float((window**2).sum()) / 24
        self.band_floor = self._floor / 256
        banks = get_mel_banks(front.mel_bins, self.size, self.rate, 20, 0, 100, -500, speed**-1)[0]
        # Each row twice: the product then also adds the real and imaginary squares.
        banks = torch.nn.functional.pad(banks, (0, 1)).T.repeat_interleave(2, 0)
        self.banks = banks.contiguous().to(device)
        self.dct = (create_dct(front.cepstra, front.mel_bins, "ortho") * lifter(front.cepstra)).to(
            device
        )

    def frame_count(self, samples: int, rate: int) -> int:
        ratio = _reduce_ratio(rate, self.rate)
        return max(0, (math.ceil(samples * ratio) - self.width) // self.hop + 1)

    def resample(self, waves: Tensor, rate: int) -> Tensor:
        ratio = _reduce_ratio(rate, self.rate)
        if ratio == 1:
            return waves
        taps, lead, step = _build_resampler(ratio, self.device)
        windows = torch.nn.functional.pad(waves, (lead, lead + step)).unfold(-1, len(taps), step)
        return (windows.contiguous() @ taps).flatten(-2)[..., : math.ceil(waves.shape[-1] * ratio)]

    def __call__(self, waves: Tensor, rate: int) -> tuple[Tensor, Tensor]:
        """Static features [B, T, C] and log energy [B, T] of zero-padded samples [B, N]."""
        waves = self.resample(waves, rate)
        # Pre-emphasis is done once for all overlapping frames. That changes only a frame's first
        # sample, which Kaldi's window zeroes.
        lifted = waves.clone()
        lifted[:, 1:].sub_(waves[:, :-1], alpha=PREEMPHASIS)
        means = waves.unfold(1, self.width, self.hop).mean(2, keepdim=True)
        frames = waves.new_empty(*means.shape[:2], self.size)
        frames[..., self.width :] = 0
        head = frames[..., : self.width]
        torch.sub(lifted.unfold(1, self.width, self.hop), means, alpha=1 - PREEMPHASIS, out=head)
        head.mul_(self.window)
        squares = torch.view_as_real(torch.fft.rfft(frames)).square_()
        if self.front.features == "lpcc":
            lags = torch.fft.irfft(squares.sum(3).double())[..., : self.dct.shape[1] + 1]
            lags[..., 0] = lags[..., 0] * (1 + 1e-6) + self._floor
            return lpc_cepstra(lags).float(), lags[..., 0].log().float()
        bands = (squares.flatten(2) @ self.banks).clamp_(min=self.band_floor)
        energy, bands = bands.sum(2).log_(), bands.log_()
        return bands if self.front.features == "logmel" else bands @ self.dct, energy


def lifter(cepstra: int) -> Tensor:
    return 1 + _LIFTER / 2 * torch.sin(math.pi * torch.arange(cepstra) / _LIFTER)


def to_log_spectrum(front: FeatureSettings, variances: np.ndarray) -> np.ndarray:
    """[C, M]: from MFCC or log-mel after CMVN to each band's distance from the speaker's mean.

    `variances` [C] are those of the static features before CMVN.
    """
    assert front.mel_bins
    deviations, static = np.sqrt(variances), len(variances)
    if front.features == "logmel":
        return np.diag(deviations)
    dct = create_dct(front.mel_bins, front.mel_bins, "ortho").double().numpy()
    return (deviations / lifter(static).numpy())[:, None] * dct[:, :static].T


@functools.lru_cache(maxsize=64)
def _reduce_ratio(rate: int, wanted: int) -> Fraction:
    """The resampler's table grows with the product of the terms, so odd rates are rounded."""
    return Fraction(wanted, rate).limit_denominator(1000)


@functools.lru_cache(maxsize=16)
def _build_resampler(ratio: Fraction, device: torch.device) -> tuple[Tensor, int, int]:
    """torchaudio's filter as a matrix, the samples that it looks back, and those that it steps.

    A product that gives some 64 samples is several times faster than torchaudio's convolution.
    """
    old, copies = ratio.denominator, max(1, 64 // ratio.numerator)
    with warnings.catch_warnings(action="ignore"):
        design = Resample(old, ratio.numerator, lowpass_filter_width=16)
    shifts = ((i * old, (copies - 1 - i) * old) for i in range(copies))
    taps = torch.cat([torch.nn.functional.pad(design.kernel[:, 0], shift) for shift in shifts])
    return taps.T.contiguous().to(device), design.width, copies * old


def lpc_cepstra(lags: Tensor) -> Tensor:
    """Cepstra 1..P of the all-pole model of an autocorrelation [..., P+1], by Levinson-Durbin."""
    error, taps = lags[..., :1], lags[..., :0]
    for i in range(1, lags.shape[-1]):
        reflection = (lags[..., i : i + 1] - (taps * lags[..., 1:i].flip(-1)).sum(-1, True)) / error
        taps = torch.cat([taps - reflection * taps.flip(-1), reflection], -1)
        error = error * (1 - reflection**2)
    cepstra = taps[..., :0]
    for n in range(1, taps.shape[-1] + 1):
        shares = torch.arange(1, n, device=lags.device) / n
        earlier = (shares * cepstra * taps[..., : n - 1].flip(-1)).sum(-1, True)
        cepstra = torch.cat([cepstra, taps[..., n - 1 : n] + earlier], -1)
    return cepstra


def with_deltas(static: Tensor, lengths: Tensor, orders: int) -> Tensor:
    """[B, T, C] to [B, T, C·(1 + orders)]: slopes over five frames, each item's edges repeated."""
    frames = static.shape[1]
    places = torch.arange(-2, frames + 2, device=static.device).clamp_(min=0)
    places = torch.minimum(places, lengths[:, None] - 1)[..., None].expand(-1, -1, static.shape[2])
    parts = [static]
    for _ in range(orders):
        x = parts[-1].gather(1, places)
        parts.append((x[:, 3:-1] - x[:, 1:-3]).add_(x[:, 4:] - x[:, :-4], alpha=2).div_(10))
    return torch.cat(parts, 2)
