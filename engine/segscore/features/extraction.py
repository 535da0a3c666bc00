"""Utterances to raw features: reading, batching, and recordings too long to hold."""

import dataclasses
import itertools
import logging
import math
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.features.cache import FeatureCache
from segscore.features.cmvn import cmvn_stats
from segscore.features.frames import Features
from segscore.features.fused import FusedSpectra
from segscore.features.spectra import Spectra, with_deltas
from segscore.features.vad import end_points, energy_vad, is_steady
from segscore.formats.audio import audio_blocks, content_hash, is_clipped
from segscore.formats.matrices import read_features
from segscore.formats.utterances import Failure, Utterance
from segscore.kernels.machine import Machine
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading

_PIECE_SECONDS = 60  # a longer recording goes through in pieces, and is kept on disk

_log = logging.getLogger(__name__)


class _Wave(NamedTuple):
    utterance: Utterance
    samples: np.ndarray
    rate: int
    content: str | None  # its key in the cache


class Extractor:
    """`front` is resolved: without a `sample_rate`, it takes only ready-made features."""

    def __init__(
        self,
        front: FeatureSettings,
        machine: Machine,
        reading: Reading,
        cache: Path | None = None,
        speed: float = 1.0,
    ) -> None:
        self.front, self._machine, self._reading = front, machine, reading
        self._spectra = Spectra(front, machine.device, speed) if front.sample_rate else None
        fusing = self._spectra and machine.backend == "numba" and front.features != "lpcc"
        self._fused = FusedSpectra(self._spectra) if self._spectra and fusing else None
        where = machine.device.type, machine.backend
        settings = (dataclasses.replace(front, normalise="none"), speed, where)
        self._cache = FeatureCache(cache, settings) if cache and front.sample_rate else None
        self.warns = True
        self._warned: set[int] = set()
        self._spill, self._spill_lock = _Spill(), threading.Lock()

    def start(self, utterances: Sequence[Utterance]) -> Iterator[Any]:
        """Begin work that `finish` completes. For a GPU, threads read the audio meanwhile."""
        if self._machine.on_host:
            return iter(utterances)
        return self._machine.ahead(self._read, utterances)

    def finish(self, started: Iterator[Any]) -> list[Features | Failure]:
        machine, items = self._machine, list(started)
        self._spill = _Spill()
        if machine.on_host:  # one at a time, while each one's samples are in cache
            return machine.map(lambda utterance: self._complete([self._read(utterance)])[0], items)
        by_rate = defaultdict(list)
        for i, item in enumerate(items):
            by_rate[item.rate if isinstance(item, _Wave) else 0].append(i)
        for rate, places in by_rate.items():
            group = [items[i] for i in places]
            sizes = [48 * len(item.samples) if rate else 1 for item in group]
            done = machine.in_batches(lambda batch, _: self._complete(batch), group, sizes, False)
            for i, features in zip(places, done, strict=True):
                items[i] = features
        return items

    def _read(self, utterance: Utterance) -> Any:
        """A `_Wave`, `Features`, a `Failure`, or the utterance if it is long. It uses no GPU."""
        try:
            if utterance.has_features != (self._spectra is None):
                kinds = ["audio", "ready-made features"][:: -1 if self._spectra is None else 1]
                raise InputError(
                    "the model takes {}, but this is {}".format(*kinds), utterance.source
                )
            if utterance.has_features:
                return self._ready_made(utterance, read_features(utterance))
            content = content_hash(utterance, self._reading) if self._cache else None
            if self._cache and content and (held := self._cache.get(content)):
                duration, rate, odd = held["about"].tolist()
                self._check_bandwidth(utterance, int(rate))
                raw = torch.from_numpy(held["raw"])
                return self._features(
                    utterance, raw, held["raw"], held["energy"], duration, bool(odd)
                )
            blocks = audio_blocks(utterance, self._reading, _PIECE_SECONDS)
            (samples, rate), *more = itertools.islice(blocks, 2)
            self._check_bandwidth(utterance, rate)
            if more:
                blocks.close()  # type: ignore[attr-defined]
                return utterance
            assert self._spectra
            if not self._spectra.frame_count(len(samples), rate):
                cause = f"{1000 * len(samples) / rate:.1f} ms of audio is shorter than one frame"
                raise InputError(cause, utterance.source)
            return _Wave(utterance, samples, rate, content)
        except InputError as error:
            return Failure(utterance.id, str(error))

    def _check_bandwidth(self, utterance: Utterance, rate: int) -> None:
        if self.warns and rate < (self.front.sample_rate or 0) and rate not in self._warned:
            self._warned.add(rate)
            message = "%s: audio at %d Hz has less bandwidth than the model's %d Hz; expect errors"
            _log.warning(message, utterance.source, rate, self.front.sample_rate)

    def _complete(self, batch: list[Any]) -> list[Features | Failure]:
        """Either waves of one rate, or anything else that `_read` gives."""
        if not isinstance(batch[0], _Wave):
            return [self._long(item) if isinstance(item, Utterance) else item for item in batch]
        done: list[Features | Failure] = []
        parts = self._extract([wave.samples for wave in batch], batch[0].rate)
        for wave, (raw, copy, energy) in zip(batch, parts, strict=True):
            duration = len(wave.samples) / wave.rate
            odd = is_clipped(wave.samples) or is_steady(energy)
            if self._cache and wave.content:
                about = np.array([duration, wave.rate, odd])
                arrays = {"raw": copy, "energy": energy, "about": about}
                self._cache.put(wave.content, arrays)
            done.append(self._features(wave.utterance, raw, copy, energy, duration, odd))
        return done

    def _extract(
        self, waves: list[np.ndarray], rate: int
    ) -> list[tuple[Tensor, np.ndarray, np.ndarray]]:
        """Each wave's features on the device; their copy and the log energy on the host."""
        assert self._spectra
        if self._fused:
            if rate != self._spectra.rate:
                waves = [self._spectra.resampled(torch.from_numpy(w), rate).numpy() for w in waves]
            return [(torch.from_numpy(raw), raw, energy) for raw, energy in map(self._fused, waves)]
        padded = np.zeros((len(waves), max(map(len, waves))), np.float32)
        for row, samples in zip(padded, waves, strict=True):
            row[: len(samples)] = samples
        counts = [self._spectra.frame_count(len(samples), rate) for samples in waves]
        static, energy = self._spectra(self._machine.upload(padded), rate)
        raw = with_deltas(static, self._machine.upload(np.array(counts)), self.front.deltas or 0)
        copies, energies = raw.cpu().numpy(), energy.cpu().numpy()
        return [(raw[b, :n], copies[b, :n], energies[b, :n]) for b, n in enumerate(counts)]

    def _ready_made(self, utterance: Utterance, static: np.ndarray) -> Features:
        if static.shape[1] != self.front.cepstra:
            cause = f"these features have {static.shape[1]} columns, not {self.front.cepstra}"
            raise InputError(cause, utterance.source)
        batch, lengths = torch.from_numpy(np.array(static[None])), torch.tensor([len(static)])
        raw = with_deltas(batch, lengths, self.front.deltas or 0)[0]
        duration = len(static) * self.front.shift_ms / 1000
        return self._features(utterance, raw, raw.numpy(), np.zeros(len(static)), duration)

    def _features(
        self,
        utterance: Utterance,
        raw: Tensor,
        copy: np.ndarray,
        energy: np.ndarray,
        duration: float,
        odd: bool = False,
    ) -> Features:
        loud = energy_vad(energy)
        first, end = end_points(loud) if self.front.endpoints else (0, len(loud))
        moments = cmvn_stats(copy, loud)
        kept, steady = slice(first, end), odd and is_steady(energy)
        return Features(
            utterance, raw[kept], loud[kept], moments, duration, int(first), odd, steady
        )

    def _long(self, utterance: Utterance) -> Features | Failure:
        masks, moments, duration = [], 0, 0.0
        with self._spill_lock:
            self._spill.take(1)  # drop what an attempt that failed has left
            try:
                for raw, energy, duration in self._pieces(utterance):  # noqa: B007
                    masks.append(energy_vad(energy))
                    # A piece that is all pause has loud frames too, by its own peak.
                    moments = moments + cmvn_stats(raw, masks[-1]) * (np.ptp(energy) > 3 or 1e-6)
                    self._spill.write(raw)
            except InputError as error:
                return Failure(utterance.id, str(error))
            loud = np.concatenate(masks)
            whole = torch.from_numpy(self._spill.take(len(loud)))
        first, end = end_points(loud) if self.front.endpoints else (0, len(loud))
        kept = slice(first, end)
        return Features(
            utterance, whole[kept], loud[kept], np.asarray(moments), duration, int(first)
        )

    def _pieces(self, utterance: Utterance) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """(features, energy, seconds read), with enough overlap that no seam shows."""
        assert self._spectra
        hop, wanted = self._spectra.hop, self._spectra.rate
        step = hop // math.gcd(hop, wanted)  # the fewest whole seconds that are whole frames
        held, read, skip = np.zeros(0, np.float32), 0, 0
        for samples, rate in audio_blocks(utterance, self._reading, _PIECE_SECONDS):
            held, read = np.concatenate([held, samples]), read + len(samples)
            steps = len(held) // (step * rate)
            if steps > 2:
                ((_, raw, energy),) = self._extract([held], rate)
                kept = slice(skip, (steps - 1) * step * wanted // hop)
                yield raw[kept], energy[kept], read / rate
                held, skip = held[(steps - 2) * step * rate :], step * wanted // hop
        ((_, raw, energy),) = self._extract([held], rate)
        yield raw[skip:], energy[skip:], read / rate


class _Spill:
    """An unnamed temporary file, which lasts as long as any array that was taken from it."""

    def __init__(self) -> None:
        self._file: Any = None
        self._start = 0

    def write(self, rows: np.ndarray) -> None:
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        self._file.write(rows.tobytes())

    def take(self, rows: int) -> np.ndarray:
        """What was written since the last call."""
        if self._file is None or self._file.tell() == self._start:
            return np.zeros((rows, 0), np.float32)
        self._file.flush()
        start, self._start = self._start, self._file.tell()
        count = (self._start - start) // 4
        return np.memmap(self._file, np.float32, "r+", start, (count,)).reshape(rows, -1)
