"""The `Framer`s of spectra and of stored matrices."""

import numpy as np
import torch

from segscore.errors import InputError
from segscore.features.frames import Framed, make_framed
from segscore.features.fused import FusedSpectra
from segscore.features.spectra import Spectra, with_deltas
from segscore.kernels.machine import Machine
from segscore.settings.features import FeatureSettings


class SpectralFramer:
    def __init__(self, settings: FeatureSettings, machine: Machine, speed: float) -> None:
        self._machine, self._deltas = machine, settings.deltas or 0
        self._spectra = spectra = Spectra(settings, machine.device, speed)
        fusing = machine.on_host and machine.backend == "numba" and settings.features != "lpcc"
        self._fused = FusedSpectra(spectra) if fusing else None
        self.hop, self.frame_count = spectra.hop, spectra.frame_count

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        if self._fused:
            if rate != self._spectra.rate:
                waves = [self._spectra.resample(torch.from_numpy(w), rate).numpy() for w in waves]
            return [(torch.from_numpy(raw), raw, energy) for raw, energy in map(self._fused, waves)]
        counts = [self.frame_count(len(samples), rate) for samples in waves]
        static, energy = self._spectra(self._machine.pad_rows(waves), rate)
        raw = with_deltas(static, self._machine.upload(np.array(counts)), self._deltas)
        rows = zip(raw.unbind(), energy.cpu().numpy(), counts, strict=True)
        return [make_framed(frames[:count], energies[:count]) for frames, energies, count in rows]


class StoredFramer:
    """Its inputs are matrices [T, C], so a sample is a frame. It uses no GPU."""

    hop = 1

    def __init__(self, settings: FeatureSettings) -> None:
        self._columns, self._deltas = settings.cepstra, settings.deltas or 0

    def frame_count(self, samples: int, rate: int) -> int:
        return samples

    def __call__(self, inputs: list[np.ndarray], rate: int) -> list[Framed]:
        return list(map(self._make_frames, inputs))

    def _make_frames(self, static: np.ndarray) -> Framed:
        if static.shape[1] != self._columns:
            raise InputError(f"these features have {static.shape[1]} columns, not {self._columns}")
        batch, lengths = torch.from_numpy(np.array(static[None])), torch.tensor([len(static)])
        raw = with_deltas(batch, lengths, self._deltas)[0]
        return raw, raw.numpy(), np.zeros(len(static))
