"""Utterances to raw features: reading, caching and batching, for any front end."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from segscore.errors import InputError
from segscore.features.cache import FeatureCache
from segscore.features.cmvn import cmvn_stats
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.frames import Features, Framed
from segscore.features.front_ends import Framer, FrontEnd
from segscore.features.long_recordings import LongRecordings
from segscore.features.scores import ScoreFrontEnd
from segscore.features.vad import end_points, energy_vad, is_steady
from segscore.formats.audio import audio_blocks, content_hash, is_clipped
from segscore.formats.matrices import read_features
from segscore.formats.utterances import Failure, Utterance
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Reading

_PIECE_SECONDS = 60  # a longer recording goes through in pieces, and is kept on disk

_log = logging.getLogger(__name__)


class _Wave(NamedTuple):
    utterance: Utterance
    samples: np.ndarray
    rate: int
    content: str | None  # its key in the cache


class Extractor:
    def __init__(
        self, front: FrontEnd, machine: Machine, reading: Reading, cache: Path | None = None,
        speed: float = 1.0,
    ) -> None:  # fmt: skip
        self.front, self._machine, self._reading = front, machine, reading
        self._rate = front.settings.sample_rate or 0
        if isinstance(front, EncoderFrontEnd | ScoreFrontEnd):  # they cache long recordings too
            self._framer: Framer = front.framer(machine, speed, cache)
            cache = None
        else:
            self._framer = front.framer(machine, speed)
        where = machine.device.type, machine.backend
        settings = (replace(front.settings, normalise="none"), speed, where)
        self._cache = FeatureCache(cache, settings) if cache and self._rate else None
        self.warns = True
        self._warned: set[int] = set()

    def start(self, utterances: Sequence[Utterance]) -> Iterator[Any]:
        """Begin work that `finish` completes. For a GPU, threads read the audio meanwhile."""
        if self._machine.on_host:
            return iter(utterances)
        return self._machine.ahead(self._read, utterances)

    def finish(self, started: Iterator[Any]) -> list[Features | Failure]:
        machine, items = self._machine, list(started)
        self._long = LongRecordings(self._framer, self._rate)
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
            if utterance.has_features == bool(self._rate):
                kinds = ["audio", "ready-made features"][:: 1 if self._rate else -1]
                cause = "the model takes {}, but this is {}".format(*kinds)
                raise InputError(cause, utterance.source)
            if utterance.has_features:
                return self._ready_made(utterance)
            content = content_hash(utterance, self._reading) if self._cache else None
            if self._cache and content and (held := self._cache.get(content)):
                duration, rate, odd = held["about"].tolist()
                self._check_bandwidth(utterance, int(rate))
                framed = torch.from_numpy(held["raw"]), held["raw"], held["energy"]
                return self._features(utterance, framed, duration, bool(odd))
            blocks = audio_blocks(utterance, self._reading, _PIECE_SECONDS)
            (samples, rate), *more = itertools.islice(blocks, 2)
            self._check_bandwidth(utterance, rate)
            if more:
                blocks.close()  # type: ignore[attr-defined]
                return utterance
            if not self._framer.frame_count(len(samples), rate):
                cause = f"{1000 * len(samples) / rate:.1f} ms of audio is shorter than one frame"
                raise InputError(cause, utterance.source)
            return _Wave(utterance, samples, rate, content)
        except InputError as error:
            return Failure(utterance.id, str(error))

    def _check_bandwidth(self, utterance: Utterance, rate: int) -> None:
        if self.warns and rate < self._rate and rate not in self._warned:
            self._warned.add(rate)
            message = "%s: audio at %d Hz has less bandwidth than the model's %d Hz; expect errors"
            _log.warning(message, utterance.source, rate, self._rate)

    def _complete(self, batch: list[Any]) -> list[Features | Failure]:
        """Either waves of one rate, or anything else that `_read` gives."""
        if not isinstance(batch[0], _Wave):
            return [self._in_pieces(x) if isinstance(x, Utterance) else x for x in batch]
        done: list[Features | Failure] = []
        parts = self._framer([wave.samples for wave in batch], batch[0].rate)
        for wave, framed in zip(batch, parts, strict=True):
            (_, copy, energy), duration = framed, len(wave.samples) / wave.rate
            odd = is_clipped(wave.samples) or is_steady(energy)
            if self._cache and wave.content:
                about = np.array([duration, wave.rate, odd])
                self._cache.put(wave.content, {"raw": copy, "energy": energy, "about": about})
            done.append(self._features(wave.utterance, framed, duration, odd))
        return done

    def _features(
        self, utterance: Utterance, framed: Framed, duration: float, odd: bool = False
    ) -> Features:
        raw, copy, energy = framed
        loud, steady = energy_vad(energy), odd and is_steady(energy)
        moments = cmvn_stats(copy, loud)
        return self._trimmed(Features(utterance, raw, loud, moments, duration, 0, odd, steady))

    def _ready_made(self, utterance: Utterance) -> Features:
        matrix = read_features(utterance)
        try:
            (framed,) = self._framer([matrix], 0)
        except InputError as error:
            raise InputError(error.cause, utterance.source) from None
        return self._features(utterance, framed, len(matrix) * self.front.settings.shift_ms / 1000)

    def _in_pieces(self, utterance: Utterance) -> Features | Failure:
        try:
            blocks = audio_blocks(utterance, self._reading, _PIECE_SECONDS)
            raw, loud, moments, duration = self._long.framed(blocks)
        except InputError as error:
            return Failure(utterance.id, str(error))
        return self._trimmed(Features(utterance, torch.from_numpy(raw), loud, moments, duration))

    def _trimmed(self, item: Features) -> Features:
        if not self.front.settings.endpoints:
            return item
        first, end = map(int, end_points(item.loud))
        return replace(item, raw=item.raw[first:end], loud=item.loud[first:end], first=first)
