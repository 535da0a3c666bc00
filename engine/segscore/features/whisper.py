"""Whisper's encoder as a `Framer` of hidden layers."""

import functools
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import gelu

from segscore.features.networks import NetworkFramer, Weights, Window, load_module

_loading = threading.Lock()


class WhisperFramer(NetworkFramer):
    """Audio is not padded to Whisper's 30 seconds, which would cost a short recording as much."""

    def _run(self, windows: list[Window]) -> list[Tensor]:
        with _loading:
            encoder = _load_encoder(Weights(self._network), self._machine.device)
        return [self._encode(encoder, samples)[kept] for samples, kept in windows]

    @torch.no_grad()
    def _encode(self, encoder: Any, samples: np.ndarray) -> Tensor:
        # Whisper centres its first frame on the first sample, where ours begins.
        count, lead = self._network.frame_count(len(samples)), self._network.span // 2
        padded = np.pad(samples[lead:], (0, self._network.span))
        mels = self._network.extractor(
            padded, sampling_rate=self._network.sample_rate, padding="longest", truncation=False
        )["input_features"]
        frames = gelu(encoder.conv2(gelu(encoder.conv1(self._machine.upload(mels))))).mT
        hidden = [frames[:, :count] + encoder.embed_positions.weight[:count]]
        for block in encoder.layers[: max(self._layers)]:
            output = block(hidden[-1], None)
            hidden.append(output[0] if isinstance(output, tuple) else output)
        return torch.cat([hidden[layer][0] for layer in self._layers], 1)


@functools.lru_cache(maxsize=1)
def _load_encoder(weights: Weights, device: torch.device) -> Any:
    return load_module(weights.network, "AutoModel").encoder.eval().to(device)
