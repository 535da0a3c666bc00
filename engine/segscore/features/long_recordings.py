"""Recordings too long to hold: framed in overlapping pieces, and kept on disk."""

import math
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from segscore.audio.reading import Samples
from segscore.features.cmvn import cmvn_stats
from segscore.features.frames import Features
from segscore.features.frames_on_disk import FramesOnDisk
from segscore.features.front_ends import Framer
from segscore.features.vad import energy_vad
from segscore.records.utterances import Utterance


class _Piece(NamedTuple):
    raw: np.ndarray  # [T, F]
    energy: np.ndarray  # [T]
    seconds: float  # of the recording that have been read
    damage: str | None  # only the last piece tells of it


class LongRecordings:
    """They share an unnamed temporary file, which lasts as long as any of their features."""

    def __init__(self, framer: Framer, rate: int) -> None:
        self._framer, self._rate, self._lock = framer, rate, threading.Lock()
        self._file: Any = None

    def features(self, utterance: Utterance, blocks: Iterable[Samples]) -> Features:
        energies, masks = [], []
        moments = 0
        with self._lock:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, 2)
            for piece in self._frame_pieces(blocks):
                raw, energy = piece.raw, piece.energy
                energies.append(energy.astype(np.float16))
                masks.append(energy_vad(energy))
                # A piece that is all pause has loud frames too, by its own peak.
                moments = moments + cmvn_stats(raw, masks[-1]) * (np.ptp(energy) > 3 or 1e-6)
                self._file.write(raw.tobytes())
        energy, loud = np.concatenate(energies), np.concatenate(masks)
        whole = FramesOnDisk(self._file, self._lock, start, (len(loud), raw.shape[1]))
        return Features(
            utterance, whole, energy, loud, np.asarray(moments), piece.seconds, damage=piece.damage
        )

    def _frame_pieces(self, blocks: Iterable[Samples]) -> Iterator[_Piece]:
        """Frame the blocks, with enough overlap that no seam shows."""
        hop, wanted = self._framer.hop, self._rate
        step = hop // math.gcd(hop, wanted)  # the fewest whole seconds that are whole frames
        held, read, skip = np.zeros(0, np.float32), 0, 0
        for block in blocks:
            samples, rate = block.samples, block.rate
            held, read = np.concatenate([held, samples]), read + len(samples)
            steps = len(held) // (step * rate)
            if steps > 2:
                ((raw, _, energy),) = self._framer([held], rate)
                kept = slice(skip, (steps - 1) * step * wanted // hop)
                yield _Piece(raw[kept].cpu().numpy(), energy[kept], read / rate, None)
                held, skip = held[(steps - 2) * step * rate :], step * wanted // hop
        ((raw, _, energy),) = self._framer([held], rate)
        yield _Piece(raw[skip:].cpu().numpy(), energy[skip:], read / rate, block.damage)
