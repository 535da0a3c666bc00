"""The convolutions with which wav2vec2 and its relatives begin, for batches and for the cache."""

import threading
from typing import Any

import torch
from torch import Tensor, nn

_CHUNK = 32  # frames at a time on a CPU; the first layer has 64 rows for each


class WaveformConvolutions(nn.Module):
    """Gives the frames of transformers' module, whatever padding a batch has.

    The first layer may be normalised over all the time, which would count padding, and needs 6 MB
    for each second at once. But that layer is linear, so its mean and variance follow from those of
    the windows of samples. The norm is folded into its weights, and the rest can go in chunks.

    Attributes:
        call: Its `mask` [B, N] tells the samples of this thread's batch from padding, or is None.
    """

    def __init__(self, layers: Any, call: threading.local) -> None:
        super().__init__()
        self.layers = layers
        self.call = call
        self._hop = 1
        self._span = 1
        for layer in layers:
            self._span += (layer.conv.kernel_size[0] - 1) * self._hop
            self._hop *= layer.conv.stride[0]

    def forward(self, samples: Tensor) -> Tensor:
        """Samples [B, N] to frames [B, C, T]."""
        first = self.layers[0]
        folded = self._fold_norm(samples) if isinstance(first.layer_norm, nn.GroupNorm) else None
        step = _CHUNK * self._hop if samples.is_cpu else samples.shape[1]
        chunks = []
        for start in range(0, samples.shape[1] - self._span + 1, step):
            chunk = samples[:, start : start + step + self._span - 1]
            if folded:
                weights, biases = folded
                frames = first.activation(torch.baddbmm(biases, self._cut(chunk), weights)).mT
            else:
                frames = first(chunk[:, None])
            for layer in self.layers[1:]:
                frames = layer(frames)
            chunks.append(frames.mT)
        return torch.cat(chunks, 1).mT

    def _cut(self, samples: Tensor) -> Tensor:
        """Return the first layer's windows [B, T, K]."""
        convolution = self.layers[0].conv
        return samples.unfold(1, convolution.kernel_size[0], convolution.stride[0])

    def _fold_norm(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's weights [B, K, C] and biases [B, 1, C] of the normalised layer."""
        norm = self.layers[0].layer_norm
        weights = self.layers[0].conv.weight[:, 0].T.double()
        mask = torch.ones_like(samples) if self.call.mask is None else self.call.mask
        windows = self._cut(samples.double())
        shares = self._cut(mask)[..., -1:].double()  # a window counts if its last sample does
        shares = shares / shares.sum(1, keepdim=True)
        means = shares.mT @ windows
        covariances = (shares * windows).mT @ windows - means.mT @ means
        variances = (covariances @ weights * weights).sum(1, keepdim=True)
        weights = weights * norm.weight * (variances + norm.eps).rsqrt()
        return weights.float(), (norm.bias - means @ weights).float()
