"""Utterances to raw features: reading, caching and batching, for any front end."""

import functools
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from segscore.audio.reading import hash_content, is_clipped, read_blocks
from segscore.corpora.digests import stop_if_unreadable
from segscore.errors import InputError
from segscore.features.blocks import rounds
from segscore.features.cache import FeatureCache
from segscore.features.cmvn import cmvn_stats, gather_cmvn_stats
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.frames import Features, Framed, on_host
from segscore.features.front_ends import Framer, FrontEnd
from segscore.features.long_recordings import LongRecordings
from segscore.features.scores import ScoreFrontEnd
from segscore.features.vad import end_points, energy_vad, is_steady
from segscore.formats.account import note
from segscore.formats.matrices import read_features
from segscore.kernels.machine import Machine
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.pools import open_pool
from segscore.settings.runtime import Reading

_PIECE_SECONDS = 60  # a longer recording goes through in pieces, and is kept on disk
_READ_TOGETHER = 8  # utterances

_log = logging.getLogger(__name__)


class _Wave(NamedTuple):
    utterance: Utterance
    samples: np.ndarray
    rate: int
    content: str | None  # its key in the cache
    clipped: bool
    damage: str | None


def require_kind(utterance: Utterance, audio: bool) -> None:
    """A front end takes audio or ready-made features, never both."""
    if utterance.has_features == audio:
        kinds = ["audio", "ready-made features"][:: 1 if audio else -1]
        raise InputError("the model takes {}, but this is {}".format(*kinds), utterance.source)


class Extractor:
    """Makes the raw features of utterances from `digest_corpus`, or of those in memory.

    An utterance that cannot be used gives a `Failure`. Threads may share an extractor.
    """

    def __init__(
        self,
        front: FrontEnd,
        machine: Machine,
        reading: Reading,
        cache: Path | None = None,
        speed: float = 1.0,
    ) -> None:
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

    def extract(self, utterances: Sequence[Utterance]) -> list[Features | Failure]:
        (found,) = self.rounds([utterances])
        return found

    def rounds(self, groups: Iterable[Sequence[Utterance]]) -> Iterator[list[Features | Failure]]:
        """Each group's features. Beside a GPU, every core meanwhile reads the next group."""
        machine, groups = self._machine, iter(groups)
        if machine.on_host:  # one at a time, while each one's samples are in cache
            for group in groups:
                long = LongRecordings(self._framer, self._rate)
                yield machine.map(functools.partial(self._extract_one, long), group)
            return
        ahead = list(itertools.islice(groups, 2))
        tasks = -(-sum(map(len, ahead)) // _READ_TOGETHER)
        # One round is read before forks would have started.
        expected = _READ_TOGETHER * tasks if ahead[1:] else 0
        with open_pool(self._read_all, machine.threads, expected, slots=2 * tasks) as readers:
            started = (
                readers.start(rounds(group, _READ_TOGETHER, lambda _: 1))
                for group in itertools.chain(ahead, groups)
            )
            # Taking a pair starts the next round's reading before this round's features are made.
            for read, _ in itertools.pairwise(itertools.chain(started, [iter(())])):
                yield self._extract_on_device(list(itertools.chain.from_iterable(read)))

    def _extract_one(self, long: LongRecordings, utterance: Utterance) -> Features | Failure:
        return self._complete([self._read(utterance)], long)[0]

    def _read_all(self, utterances: Sequence[Utterance]) -> list[Any]:
        return list(map(self._read, utterances))

    def _extract_on_device(self, items: list[Any]) -> list[Features | Failure]:
        machine = self._machine
        long = LongRecordings(self._framer, self._rate)
        by_rate = defaultdict(list)
        for i, item in enumerate(items):
            by_rate[item.rate if isinstance(item, _Wave) else 0].append(i)
        for rate, places in by_rate.items():
            group = [items[i] for i in places]
            sizes = [48 * len(item.samples) if rate else 1 for item in group]
            done = machine.in_batches(
                lambda batch, _: self._complete(batch, long), group, sizes, False
            )
            for i, features in zip(places, done, strict=True):
                items[i] = features
        return items

    def _read(self, utterance: Utterance) -> _Wave | Features | Failure | Utterance:
        """Read an utterance without using the GPU. One that is long comes back unread."""
        try:
            require_kind(utterance, audio=bool(self._rate))
            with stop_if_unreadable():
                if utterance.has_features:
                    return self._read_matrix(utterance)
                return self._read_audio(utterance)
        except InputError as error:
            return Failure(utterance.id, str(error))

    def _read_audio(self, utterance: Utterance) -> _Wave | Features | Utterance:
        content = hash_content(utterance, self._reading) if self._cache else None
        if self._cache and content and (held := self._cache.get(content)):
            duration, rate, odd = held["about"].tolist()
            self._check_bandwidth(utterance, int(rate))
            note(utterance.source, "its features were found in the cache")
            framed = torch.from_numpy(held["raw"]), held["raw"], held["energy"]
            return self._wrap_frames(utterance, framed, duration, bool(odd))
        blocks = read_blocks(utterance, self._reading, _PIECE_SECONDS)
        (samples, rate, damage), *more = itertools.islice(blocks, 2)
        self._check_bandwidth(utterance, rate)
        if more:
            blocks.close()
            return utterance
        if not self._framer.frame_count(len(samples), rate):
            cause = f"{1000 * len(samples) / rate:.1f} ms of audio is shorter than one frame"
            raise InputError(cause, utterance.source)
        return _Wave(utterance, samples, rate, content, is_clipped(samples), damage)

    def _check_bandwidth(self, utterance: Utterance, rate: int) -> None:
        if self.warns and rate < self._rate and rate not in self._warned:
            self._warned.add(rate)
            message = "%s: audio at %d Hz has less bandwidth than the model's %d Hz; expect errors"
            _log.warning(message, utterance.source, rate, self._rate)

    def _complete(self, batch: list[Any], long: LongRecordings) -> list[Features | Failure]:
        """Either waves of one rate, or anything else that `_read` gives."""
        if not isinstance(batch[0], _Wave):
            return [self._read_in_pieces(x, long) if isinstance(x, Utterance) else x for x in batch]
        done: list[Features] = []
        parts = self._framer([wave.samples for wave in batch], batch[0].rate)
        louds = [energy_vad(energy) for _, _, energy in parts]
        rows = zip(batch, parts, louds, gather_cmvn_stats(parts, louds), strict=True)
        for wave, (raw, _, energy), loud, moments in rows:
            duration, steady = len(wave.samples) / wave.rate, is_steady(energy)
            odd = wave.clipped or steady
            done.append(
                Features(
                    wave.utterance,
                    raw,
                    energy,
                    loud,
                    moments,
                    duration,
                    0,
                    odd,
                    steady,
                    wave.damage,
                )
            )
        if self._cache:
            copies = on_host([item.raw[:] for item in done])
            for wave, item, raw, (_, _, energy) in zip(batch, done, copies, parts, strict=True):
                if wave.damage:  # it is read every time, so that every run tells of it
                    continue
                about = np.array([item.duration, wave.rate, item.odd])
                self._cache.put(
                    wave.content, {"raw": raw.numpy(), "energy": energy, "about": about}
                )
        return list(map(self._trim, done))

    def _wrap_frames(
        self, utterance: Utterance, framed: Framed, duration: float, odd: bool = False
    ) -> Features:
        """From frames that were read, and so are on the host."""
        raw, copy, energy = framed
        loud, steady = energy_vad(energy), odd and is_steady(energy)
        moments = cmvn_stats(copy, loud)
        item = Features(utterance, raw, energy, loud, moments, duration, 0, odd, steady)
        return self._trim(item)

    def _read_matrix(self, utterance: Utterance) -> Features:
        matrix = utterance.waveform.samples if utterance.waveform else read_features(utterance)
        try:
            (framed,) = self._framer([matrix], 0)
        except InputError as error:
            raise InputError(error.cause, utterance.source) from None
        return self._wrap_frames(
            utterance, framed, len(matrix) * self.front.settings.shift_ms / 1000
        )

    def _read_in_pieces(self, utterance: Utterance, long: LongRecordings) -> Features | Failure:
        try:
            with stop_if_unreadable():
                blocks = read_blocks(utterance, self._reading, _PIECE_SECONDS)
                return self._trim(long.features(utterance, blocks))
        except InputError as error:
            return Failure(utterance.id, str(error))

    def _trim(self, item: Features) -> Features:
        if not self.front.settings.endpoints:
            return item
        first, end = map(int, end_points(item.loud))
        raw, energy, loud = item.raw[first:end], item.energy[first:end], item.loud[first:end]
        return replace(item, raw=raw, energy=energy, loud=loud, first=first)
