"""A pretrained encoder as a front end: a hidden layer, reduced by LDA."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.features.cache import FeatureCache
from segscore.features.frames import Framed, all_finite, make_framed
from segscore.features.networks import NetworkFramer
from segscore.features.pretrained import Pretrained, open_pretrained
from segscore.features.whisper import WhisperFramer
from segscore.kernels.machine import Machine
from segscore.settings.features import FeatureSettings

_MOST_LIKELY_LAYERS = 9
_SPARE_BYTES = 2 * 2**30  # of layers that a job keeps for others, though it has no use for them
_LARGEST_HALF = float(np.finfo(np.float16).max)

Layers = dict[int, tuple[Tensor, np.ndarray]]  # each one's frames [T, H] and their energy [T]


@dataclass(eq=False)
class EncoderFrontEnd:
    """Without `lda`, a frame is its `layers` side by side. A model has one layer, and LDA."""

    settings: FeatureSettings  # `cepstra` is the width of a frame
    name: str  # on the hub, or a folder's absolute path
    digest: str  # of the weights
    layers: tuple[int, ...]
    lda: np.ndarray | None = None  # [H+1, F]
    scratch: Path | None = None  # where training keeps these layers, if the job has no cache

    def __post_init__(self) -> None:
        given, lda = self.settings, self.lda
        if not (given.sample_rate and given.cepstra):
            raise InputError("its front end lacks sample_rate or cepstra")
        if lda is not None and (lda.shape[1:] != (given.cepstra,) or not np.isfinite(lda).all()):
            raise InputError(f"its encoder's LDA does not give {given.cepstra} numbers")
        self.frame_shift, self.frame_length = given.shift_ms / 1000, given.frame_ms / 1000
        self.width, self.level_columns = given.cepstra, 0

    @property
    def key(self) -> str:
        """All that decides its frames."""
        lda = b"" if self.lda is None else self.lda.tobytes()
        described = repr((self.settings, self.digest, self.layers)).encode()
        return hashlib.sha256(described + lda).hexdigest()

    def framer(self, machine: Machine, speed: float, cache: Path | None = None) -> "EncoderFramer":
        network = open_pretrained(self.name, encoder=True)
        if network.digest != self.digest:
            raise InputError(
                f"the encoder's weights have changed since the model was trained: their digest was "
                f"{self.digest} and is {network.digest}. Restore them, or train the model again.",
                self.name,
            )
        if self.lda is not None and len(self.lda) != network.width + 1:
            raise InputError("the model's LDA is for a layer of another width", self.name)
        return EncoderFramer(self, network, machine, speed, cache)


def encoder_front_end(
    network: Pretrained,
    layers: Sequence[int],
    given: FeatureSettings,
    lda: np.ndarray | None = None,
) -> EncoderFrontEnd:
    """The network decides the rate and the frames; `given`, what is done with them."""
    settings = FeatureSettings(
        sample_rate=network.sample_rate,
        frame_ms=1000 * network.span / network.sample_rate,
        shift_ms=1000 * network.hop / network.sample_rate,
        cepstra=len(layers) * network.width if lda is None else lda.shape[1],
        deltas=0,
        normalise=given.normalise,
        endpoints=given.endpoints,
    )
    return EncoderFrontEnd(settings, network.name, network.digest, tuple(layers), lda)


def likely_layers(network: Pretrained) -> tuple[int, ...]:
    """Those worth trying. The lowest third of a network still describes the sound, not phones."""
    spaced = np.linspace(-(-network.layers // 3), network.layers, _MOST_LIKELY_LAYERS)
    return tuple(sorted(set(spaced.round().astype(int).tolist())))


class EncoderFramer:
    """Hidden layers are rounded to float16, as the cache holds them, so it changes no result."""

    def __init__(
        self,
        front: EncoderFrontEnd,
        network: Pretrained,
        machine: Machine,
        speed: float,
        cache: Path | None,
    ) -> None:
        self._front, self._width, self._upload = front, network.width, machine.upload
        self._lda = None if front.lda is None else machine.upload(front.lda)
        spare = likely_layers(network) if cache else ()  # for a sweep over layers
        self._layers = tuple(dict.fromkeys(front.layers + spare))
        folder, made_by = cache or front.scratch, (front.digest, float(speed), machine.device.type)
        self._cache = FeatureCache(folder, made_by) if folder else None
        kind = WhisperFramer if network.config.get("model_type") == "whisper" else NetworkFramer
        self._network = kind(network, machine, self._layers, speed)
        self.hop, self.frame_count = self._network.hop, self._network.frame_count
        self._spared = 0

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        if not self._cache:
            return list(map(self._make_frames, self._run(waves, rate)))
        keys = [f"{hashlib.sha256(wave.tobytes()).hexdigest()} {rate}" for wave in waves]
        with self._cache.reserve(keys[0]):
            found = list(map(self._read_layers, keys))
            lacking = [i for i, layers in enumerate(found) if not layers]
            for i, layers in zip(
                lacking, self._run([waves[i] for i in lacking], rate), strict=True
            ):
                found[i] = layers
                self._keep(keys[i], layers)
        return list(map(self._make_frames, found))

    def _run(self, waves: list[np.ndarray], rate: int) -> list[Layers]:
        heard, found = self._network(waves, rate) if waves else [], []
        if not all_finite([frames for frames, _, _ in heard]):
            raise InputError("the encoder gave values that are not numbers", self._front.name)
        for frames, _, energy in heard:
            halves = frames.clamp(-_LARGEST_HALF, _LARGEST_HALF).half()
            parts = zip(self._layers, halves.split(self._width, 1), strict=True)
            found.append({layer: (x, energy) for layer, x in parts})
        return found

    def _make_frames(self, layers: Layers) -> Framed:
        wanted = [layers[layer] for layer in self._front.layers]
        raw = torch.cat([self._upload(frames) for frames, _ in wanted], 1).float()
        if self._lda is not None:
            raw = torch.addmm(self._lda[-1], raw, self._lda[:-1])
        return make_framed(raw, wanted[0][1])

    def _read_layers(self, key: str) -> Layers:
        """Empty unless the cache has every layer that is wanted."""
        assert self._cache
        held = {
            layer: (torch.from_numpy(arrays["frames"]), arrays["energy"])
            for layer in self._front.layers
            if (arrays := self._cache.get(f"{key} {layer}"))
        }
        return held if len(held) == len(self._front.layers) else {}

    def _keep(self, key: str, layers: Layers) -> None:
        assert self._cache
        for layer, (frames, energy) in layers.items():
            spare = layer not in self._front.layers
            self._spared += spare * frames.nbytes
            if not spare or self._spared <= _SPARE_BYTES:
                copy = frames.contiguous().cpu().numpy()
                self._cache.put(f"{key} {layer}", {"frames": copy, "energy": energy})
