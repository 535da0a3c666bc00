"""MFCC and log-mel on the CPU in one loop, with a frame in each vector lane.

It computes what `Spectra` does, from `Spectra`'s own window, filters and DCT. A few frames at a
time go from samples to features while they are in the first-level cache. That is why the FFT is
written out: on AN4, `Spectra` takes 4.2 times the CPU time of this loop, and a library's FFT alone
takes longer than all of it (SciPy's 1.4 times, NumPy's 2.2, torch's 2.7).
"""

from typing import NamedTuple

import numpy as np

from segscore.features.spectra import PREEMPHASIS, Spectra
from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel
from segscore.kernels.simd import LANES, fma, load, round_up, splat, store


class _Plan(NamedTuple):
    window: np.ndarray  # [width]
    places: np.ndarray  # [size] where a sample goes: a pair is a complex number, bit-reversed
    cosines: np.ndarray  # [size / 2] of -2πk / size
    sines: np.ndarray
    filters: np.ndarray  # [M, size / 2 + 1]
    reach: np.ndarray  # [M, 2] each filter's first bin, and one past its last
    dct: np.ndarray  # [C, M]
    hop: int
    floor: float


class FusedSpectra:
    def __init__(self, spectra: Spectra) -> None:
        size, front = spectra.size, spectra.front
        digits = size.bit_length() - 2
        pairs = np.array([int(f"{i:0{digits}b}"[::-1], 2) for i in range(size // 2)])
        angles = -2 * np.pi * np.arange(size // 2) / size
        filters = spectra.banks.numpy()[::2].T / 4  # unpacking the real transform doubles each bin
        used = filters > 0
        dct = np.eye(len(filters)) if front.features == "logmel" else spectra.dct.numpy().T
        self._orders, self._width = front.deltas or 0, spectra.width
        self._plan = _Plan(
            spectra.window.numpy(),
            (2 * pairs[:, None] + [0, 1]).ravel() * LANES,
            np.cos(angles).astype(np.float32),
            np.sin(angles).astype(np.float32),
            np.ascontiguousarray(filters, np.float32),
            np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1),
            np.ascontiguousarray(dct, np.float32),
            spectra.hop,
            spectra.band_floor,
        )

    def __call__(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Features with their deltas [T, F], and log energy [T], of samples at the model's rate."""
        plan = self._plan
        count, (static, bands) = (len(samples) - self._width) // plan.hop + 1, plan.dct.shape
        wave = simd.scratch("wave", len(samples) + (plan.hop + 1) * LANES)
        wave[: len(samples)], wave[len(samples) :] = samples, 0
        raw = np.empty((count, static * (1 + self._orders)), np.float32)
        energy = np.empty(round_up(count), np.float32)
        space = simd.scratch("spectra", (2 * len(plan.places) + bands + 2 * LANES) * LANES)
        _features(plan, wave, space, raw, energy)
        return raw, energy[:count]


@bare_kernel
def _features(
    plan: _Plan,
    wave: np.ndarray,  # [N] float32
    space: np.ndarray,  # float32 scratch
    raw: np.ndarray,  # [T, F] float32, out
    energy: np.ndarray,  # [T] float32, out
) -> None:
    """`space` holds vectors: the transform, then samples or powers, then the bands."""
    size, (static, bands) = len(plan.places), plan.dct.shape
    middle = size * LANES
    last = middle + (size + LANES) * LANES
    for t in range(0, len(raw), LANES):
        _window(plan, wave, t * plan.hop, space, middle)
        _transform(plan, space)
        _powers(plan, space, middle)
        total = splat(0.0)
        for m in range(bands):
            band, weights = splat(0.0), plan.filters[m]
            for k in range(np.uint64(plan.reach[m, 0]), np.uint64(plan.reach[m, 1])):
                band = fma(load(space, middle + np.int64(k) * LANES), splat(weights[k]), band)
            band = simd.maximum(band, splat(plan.floor))
            total = total + band
            store(space, last + m * LANES, simd.log(band))
        store(energy, t, simd.log(total))
        for c in range(static):
            value = splat(0.0)
            for m in range(bands):
                value = fma(load(space, last + m * LANES), splat(plan.dct[c, m]), value)
            store(space, 0, value)
            for lane in range(min(LANES, len(raw) - t)):
                raw[np.uint64(t + lane), c] = space[lane]
    final = len(raw) - 1
    for first in range(0, raw.shape[1] - static, static):
        for t in range(len(raw)):
            earliest, earlier = raw[max(t - 2, 0), first:], raw[max(t - 1, 0), first:]
            later, latest = raw[min(t + 1, final), first:], raw[min(t + 2, final), first:]
            slopes = raw[t, first + static :]
            for i in range(static):
                rise = later[i] - earlier[i] + np.float32(2) * (latest[i] - earliest[i])
                slopes[i] = rise * np.float32(0.1)


@bare_kernel
def _window(plan: _Plan, wave: np.ndarray, start: int, space: np.ndarray, middle: int) -> None:
    width, total = len(plan.window), splat(0.0)
    for i in range(0, width, LANES):
        simd.transpose(wave, start + i, plan.hop, space, middle + i * LANES, LANES)
    for i in range(width):
        total = total + load(space, middle + i * LANES)
    offset, before = total * splat((1 - PREEMPHASIS) / width), load(space, middle)
    for i in range(width):
        sample = load(space, middle + i * LANES)
        lifted = fma(before, splat(-PREEMPHASIS), sample) - offset
        store(space, plan.places[i], lifted * splat(plan.window[i]))
        before = sample
    for i in range(width, len(plan.places)):
        store(space, plan.places[np.uint64(i)], splat(0.0))


@bare_kernel
def _transform(plan: _Plan, space: np.ndarray) -> None:
    """A radix-2 FFT, in place, of size / 2 complex numbers."""
    count, half = len(plan.cosines), 1
    while half < count:
        for j in range(half):
            turn = np.uint64(j * (count // half))
            cos, sin = splat(plan.cosines[turn]), splat(plan.sines[turn])
            for a in range(2 * j * LANES, 2 * count * LANES, 4 * half * LANES):
                b = a + 2 * half * LANES
                re, im = load(space, a), load(space, a + LANES)
                x, y = load(space, b), load(space, b + LANES)
                x, y = x * cos - y * sin, fma(x, sin, y * cos)
                store(space, a, re + x)
                store(space, a + LANES, im + y)
                store(space, b, re - x)
                store(space, b + LANES, im - y)
        half *= 2


@bare_kernel
def _powers(plan: _Plan, space: np.ndarray, middle: int) -> None:
    """Four times the power in each bin of the real transform that the complex one packs."""
    count = len(plan.cosines)
    for k in range(count):
        a, b = 2 * k * LANES, 2 * ((count - k) & (count - 1)) * LANES
        re, im = load(space, a), load(space, a + LANES)
        x, y = load(space, b), load(space, b + LANES)
        cos, sin = splat(plan.cosines[k]), splat(plan.sines[k])
        real = re + x + fma(im + y, cos, (re - x) * sin)
        imaginary = im - y + ((im + y) * sin - (re - x) * cos)
        store(space, middle + k * LANES, fma(real, real, imaginary * imaginary))
    store(space, middle + count * LANES, splat(0.0))  # no filter reaches the last bin
