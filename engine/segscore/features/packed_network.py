"""A trained `FrameNetwork` as the CPU runs it: in int16, and with no fresh memory for a layer."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from segscore.features.frame_network import (
    FARTHEST,
    SUBSAMPLING,
    SUMMARY_PRIOR,
    SUMMARY_REACH,
    FrameNetwork,
    weigh_steps,
)
from segscore.kernels import simd
from segscore.kernels.compiling import F32
from segscore.kernels.int16_layers import (
    Linear,
    apply_linear,
    average_neighbours,
    filter_channels,
    pack_linear,
    pad_widths,
)

_STRIPE = 32  # steps whose patches stay in cache


class _Block(NamedTuple):
    expand: Linear
    taps: F32  # [taps, H]
    bias: F32  # [H]
    shrink: Linear


class PackedNetwork:
    """It computes what `FrameNetwork.forward` does, for one utterance. Threads may share it."""

    def __init__(self, network: FrameNetwork) -> None:
        self._outputs = network.shape.outputs
        self._spectral = [_Convolution(each) for each in network.spectral[::2]]
        self._entry = pack_linear(network.entry.weight.numpy(), network.entry.bias.numpy())
        stacks = network.early, network.slow, network.late
        self._early, self._slow, self._late = ([*map(_pack_block, each)] for each in stacks)
        self._summaries = list(map(_pack_summary, network.summaries))
        weights, bias = network.exit.weight, network.exit(network.norm.bias)
        self._exit = pack_linear((weights * network.norm.weight).numpy(), bias.numpy(), norm=True)

    def __call__(self, frames: F32, gains: Sequence[Tensor] = ()) -> F32:
        """Turn `frames` [T, inputs] into features [T, outputs]. `gains` are those of each block."""
        frames = frames.clip(-FARTHEST, FARTHEST)
        maps = frames[..., None]
        for convolution in self._spectral:
            maps = convolution(maps)
        count, each = len(maps), iter(gains)
        steps = _borrow("steps", count, self._entry)
        apply_linear(self._entry, maps.reshape(count, -1), steps)
        _run_blocks(self._early, steps, each)
        pairs = steps.reshape(count // 2, 2, -1)
        means = np.add(pairs[:, 0], pairs[:, 1], out=_borrow("means", count // 2, self._entry))
        means /= 2
        pairs -= means[:, None]
        weights = weigh_steps(torch.from_numpy(frames)).numpy()
        for number, summary in enumerate(self._summaries):
            _add_summary(summary, means, weights)
            _run_blocks(self._slow[2 * number : 2 * number + 2], means, each)
        _run_blocks(self._slow[2 * len(self._summaries) :], means, each)
        pairs += means[:, None]
        _run_blocks(self._late, steps, each)
        out = apply_linear(self._exit, steps, np.empty((count, len(self._exit.bias)), np.float32))
        return out[:, : SUBSAMPLING * self._outputs].reshape(len(frames), -1)


class _Convolution:
    """A convolution and its ReLU, as a linear layer over patches. Maps are [T, bands, channels]."""

    def __init__(self, layer: Any) -> None:
        self._size, self._stride, self._padding = layer.kernel_size, layer.stride, layer.padding
        weights = layer.weight.permute(0, 2, 3, 1).flatten(1)
        self._linear = pack_linear(weights.numpy(), layer.bias.numpy())

    def __call__(self, maps: F32) -> F32:
        (before, below), (frames, bands, channels) = self._padding, maps.shape
        shape = frames + 2 * before, bands + 2 * below, channels
        padded = simd.scratch("network maps", np.prod(shape)).reshape(shape)
        padded[:before] = padded[-before:] = padded[:, :below] = padded[:, -below:] = 0
        padded[before:-before, below:-below] = maps
        windows = sliding_window_view(padded, (*self._size, channels))
        windows = windows[:: self._stride[0], :: self._stride[1], 0]
        count, bands = windows.shape[:2]
        patches = np.zeros((_STRIPE * bands, 2 * self._linear.weights.shape[1]), np.float32)
        inside = patches[:, : windows[0, 0].size].reshape(_STRIPE, *windows.shape[1:])
        out = _borrow("convolved", count * bands, self._linear)
        for first in range(0, count, _STRIPE):
            some = windows[first : first + _STRIPE]
            inside[: len(some)] = some
            rows = patches[: len(some) * bands]
            apply_linear(self._linear, rows, out[first * bands :][: len(rows)], relu=True)
        return out.reshape(count, bands, -1)


def _pack_block(block: nn.Module) -> _Block:
    weights = {name: each.numpy() for name, each in block.state_dict().items()}
    return _Block(
        pack_linear(weights["expand.weight"], norm=True),
        pad_widths(weights["filter.weight"][:, 0, :, 0].T),
        pad_widths(weights["filter.bias"]),
        pack_linear(weights["shrink.weight"]),
    )


def _pack_summary(summary: nn.Module) -> tuple[Linear, Linear]:
    weights = {name: each.numpy() for name, each in summary.state_dict().items()}
    expand = pack_linear(weights["expand.weight"], weights["expand.bias"], norm=True)
    return expand, pack_linear(weights["shrink.weight"])


def _add_summary(layers: tuple[Linear, Linear], steps: F32, weights: F32) -> None:
    expand, shrink = layers
    hidden = apply_linear(expand, steps, _borrow("hidden", len(steps), expand), relu=True)
    means = _borrow("filtered", len(steps), expand)
    average_neighbours(
        hidden, weights, SUMMARY_REACH, SUMMARY_PRIOR, np.zeros(len(expand.bias)), means
    )
    apply_linear(shrink, means, steps, add=True)


def _run_blocks(blocks: list[_Block], steps: F32, gains: Iterator[Tensor]) -> None:
    """Add what each block makes of `steps` [T, width] to it."""
    for expand, taps, bias, shrink in blocks:
        hidden = apply_linear(expand, steps, _borrow("hidden", len(steps), expand))
        if (gain := next(gains, None)) is not None:
            taps = taps * pad_widths(gain.numpy())
        filtered = _borrow("filtered", len(steps), expand)
        filter_channels(hidden, taps, bias, filtered)
        apply_linear(shrink, filtered, steps, add=True)


def _borrow(name: str, count: int, layer: Linear) -> F32:
    """Return this thread's memory of that name, for `count` rows of the layer's outputs."""
    return simd.scratch(f"network {name}", count * len(layer.bias)).reshape(count, -1)
