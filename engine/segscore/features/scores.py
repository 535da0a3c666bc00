"""Front ends whose frames are a CTC network's scores: run here, or saved by another toolkit."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from segscore.errors import InputError
from segscore.features.cache import FeatureCache
from segscore.features.framers import StoredFramer
from segscore.features.frames import Framed, all_finite, on_host
from segscore.features.front_ends import Framer
from segscore.features.hub import read_audio_settings
from segscore.features.networks import NetworkFramer
from segscore.features.precision import choose_precision
from segscore.features.pretrained import Pretrained
from segscore.kernels.machine import Machine
from segscore.settings.features import FeatureSettings
from segscore.settings.fields import setting


@dataclass(frozen=True, kw_only=True)
class _ScoreSettings(FeatureSettings):
    digest: str = setting("", "of the network, which tells its frames apart in the cache")


@dataclass
class ScoreFrontEnd:
    """Without a `network`, its inputs are matrices [T, width]."""

    width: int
    frame_shift: float
    network: Pretrained | None = None
    precision: str = "auto"

    def __post_init__(self) -> None:
        network = self.network
        self.level_columns = 0
        self.frame_length = self.frame_shift
        digest = ""
        if network:
            self.frame_length = max(network.span, network.hop) / network.sample_rate
            digest = f"{network.digest} {sorted(read_audio_settings(network.folder).items())}"
        self.settings: FeatureSettings = _ScoreSettings(
            sample_rate=network.sample_rate if network else None,
            shift_ms=1000 * self.frame_shift,
            cepstra=self.width,
            deltas=0,
            normalise="none",
            digest=digest,
        )

    def framer(self, machine: Machine, speed: float, cache: Path | None = None) -> Framer:
        if not self.network:
            return _Saved(self.settings)
        precision = choose_precision(self.precision, machine.device)
        made_by = self.settings, machine.device.type, precision
        kept = FeatureCache(cache, made_by) if cache else None
        return _Logits(self.network, machine, precision, kept)


class _Logits(NetworkFramer):
    """It caches by the samples themselves, so the pieces of a long recording are kept too."""

    def __init__(
        self, network: Pretrained, machine: Machine, precision: str, cache: FeatureCache | None
    ) -> None:
        super().__init__(network, machine, precision=precision)
        self._cache = cache

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        if not self._cache:
            return self._check_logits(waves, rate)
        keys = [f"{hashlib.sha256(wave.tobytes()).hexdigest()} {rate}" for wave in waves]
        held = {key: arrays for key in keys if (arrays := self._cache.get(key))}
        if new := {key: wave for key, wave in zip(keys, waves, strict=True) if key not in held}:
            made = self._check_logits([*new.values()], rate)
            copies = on_host([raw for raw, _, _ in made])
            for key, raw, (_, _, energy) in zip(new, copies, made, strict=True):
                held[key] = {"raw": raw.numpy(), "energy": energy}
                self._cache.put(key, held[key])
        return [(torch.from_numpy(held[k]["raw"]), held[k]["raw"], held[k]["energy"]) for k in keys]

    def _check_logits(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        framed = super().__call__(waves, rate)
        if not all_finite([raw for raw, _, _ in framed]):
            cause = "it gives NaN scores, so its weights are damaged"
            if self._precision == "float16":
                cause += ", or float16 is too narrow for it: try precision=float32"
            raise InputError(cause, self._network.name)
        return framed


class _Saved(StoredFramer):
    def _make_frames(self, static: np.ndarray) -> Framed:
        if static.shape[1] != self._columns:
            cause = f"these scores have {static.shape[1]} columns, for {self._columns} tokens"
            raise InputError(cause)
        if static.min() >= 0 and np.allclose(static.sum(1), 1, atol=0.02):  # probabilities
            static = np.log(static.clip(1e-38))
        return torch.from_numpy(static), static, np.zeros(len(static))
