"""Quicker forms, for a CPU, of the layers that stay in float32 beside int8 products."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from segscore.kernels.compiling import bare_kernel
from segscore.kernels.simd import LANES, fma, load, maximum, splat, store, where

_LEAST_TAPS = 64  # of a convolution that is cheaper by FFT
_REACH = 4.0  # beyond it, the normal distribution function Φ is within 0.00004 of 0 or 1


def _fit_normal() -> tuple[float, ...]:
    """Return P, highest power first, such that Φ(x) is near 0.5 + x P(x²) within the reach."""
    xs = _REACH * np.cos(np.linspace(0, np.pi / 2, 100, endpoint=False))
    halves = np.array([math.erf(x / math.sqrt(2)) / 2 for x in xs])
    return tuple(np.polyfit(xs**2, halves / xs, 7, w=xs).tolist())


_NORMAL = _fit_normal()


def quicken_float_layers(module: nn.Module) -> None:
    """Change a network's GELUs, and its grouped and two-dimensional convolutions."""
    for name, layer in list(module.named_modules()):
        if type(layer).__name__ == "GELUActivation":  # of transformers
            module.set_submodule(name, _Gelu())
        elif isinstance(layer, nn.ModuleList) and any(type(x) is nn.Conv2d for x in layer):
            layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            for activation in (x for x in layer if type(x) is nn.ReLU):
                activation.inplace = True  # its input is the largest tensor of the network
        elif type(layer) is nn.Conv1d and _is_plain(layer):
            if layer.groups == layer.in_channels > 1:
                module.set_submodule(name, _Depthwise(layer))
            elif layer.groups > 1 and layer.kernel_size[0] >= _LEAST_TAPS:
                module.set_submodule(name, _Spectral(layer))


def _is_plain(layer: nn.Conv1d) -> bool:
    zeros = layer.padding_mode == "zeros" and not isinstance(layer.padding, str)
    return zeros and layer.stride == layer.dilation == (1,)


class _Gelu(nn.Module):
    """x Φ(x) by a polynomial, in a third of the time. It errs far less than an int8 product."""

    def forward(self, inputs: Tensor) -> Tensor:
        """The outputs have the inputs' order in memory."""
        if inputs.numel() < LANES:
            return nn.functional.gelu(inputs)
        if inputs.dim() > 1 and not inputs.is_contiguous() and inputs.mT.is_contiguous():
            return self.forward(inputs.mT).mT
        outputs = torch.empty(inputs.shape)
        _compute_gelu(inputs.detach().numpy().ravel(), outputs.numpy().ravel())
        return outputs


@bare_kernel
def _compute_gelu(values: np.ndarray, outputs: np.ndarray) -> None:
    """Both are [N] float32, where N is at least LANES."""
    for i in range(0, len(values), LANES):
        at = min(i, len(values) - LANES)
        x = maximum(splat(-_REACH), load(values, at))
        near = where(x > splat(_REACH), splat(_REACH), x)
        series = splat(_NORMAL[0])
        for coefficient in _NORMAL[1:]:
            series = fma(series, near * near, splat(coefficient))
        store(outputs, at, x * fma(series, near, splat(0.5)))


class _Depthwise(nn.Module):
    """A depthwise convolution that leaves a frame's channels adjacent, as its neighbours do."""

    def __init__(self, layer: nn.Conv1d) -> None:
        super().__init__()
        self.kernel_size = layer.kernel_size  # Wav2Vec2-BERT pads by it
        self._layer = layer

    def forward(self, inputs: Tensor) -> Tensor:
        layer = self._layer
        images = inputs[:, :, None].contiguous(memory_format=torch.channels_last)
        weights, padding = layer.weight[:, :, None], (0, int(layer.padding[0]))
        return torch.conv2d(images, weights, layer.bias, 1, padding, 1, layer.groups)[:, :, 0]


class _Spectral(nn.Module):
    """A grouped convolution of many taps, such as wav2vec2's of positions, by overlap-save."""

    def __init__(self, layer: nn.Conv1d) -> None:
        super().__init__()
        self._taps = layer.kernel_size[0]
        self._padding = int(layer.padding[0])
        self._bias = 0.0 if layer.bias is None else layer.bias.detach()[:, None]
        spectra = torch.fft.rfft(layer.weight.detach().flip(2), 2 * self._taps)
        # [groups, frequencies, inputs, outputs]
        self._spectra = spectra.unflatten(0, (layer.groups, -1)).permute(0, 3, 2, 1).contiguous()

    def forward(self, inputs: Tensor) -> Tensor:
        """[B, C, T] to [B, C, T'], in blocks of twice the taps, of which the later half is kept."""
        taps, (groups, _, width, _) = self._taps, self._spectra.shape
        length = inputs.shape[2] + 2 * self._padding - taps + 1
        padded = nn.functional.pad(inputs, (self._padding + 1, self._padding + -length % taps))
        blocks = torch.fft.rfft(padded.unfold(2, 2 * taps, taps))  # [B, C, blocks, frequencies]
        grouped = blocks.unflatten(1, (groups, width))
        products = torch.einsum("bginf,gfio->bgonf", grouped, self._spectra).flatten(1, 2)
        return torch.fft.irfft(products)[..., taps:].flatten(2)[..., :length] + self._bias
