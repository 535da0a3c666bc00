"""A pretrained network as a `Framer`: audio of any length to logits or hidden layers."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from segscore.errors import InputError
from segscore.features.frames import Framed, make_framed
from segscore.features.pretrained import Pretrained, require_extra
from segscore.kernels.machine import Machine

# Seconds. Longer audio than the first goes in windows, whose margins are heard but not kept.
_WHOLE = 30
_WINDOW = 20
_MARGIN = 2
_BYTES_PER_SAMPLE = 1500  # at the peak, in the first convolutions
# The kinds whose layers above the convolutions are blind to masked padding.
_MASKING = ("wav2vec2", "hubert", "wavlm", "unispeech", "unispeech-sat")

_loading = threading.Lock()
_call = threading.local()  # threads share a network, so its hooks keep nothing in it


class Window(NamedTuple):
    samples: np.ndarray
    kept: slice  # of its frames


class NetworkFramer:
    """Frames are the logits, or else these hidden `layers` side by side.

    Layer n is the output of the nth transformer block, and 0 the input of the first. No block
    above the highest is run. The weights are loaded by the first call.
    """

    def __init__(
        self, network: Pretrained, machine: Machine, layers: Sequence[int] = (), speed: float = 1.0
    ) -> None:
        if wrong := [layer for layer in layers if not 0 <= layer <= network.layers]:
            cause = f"it has layers 0 to {network.layers}, and no layer {wrong[0]}"
            raise InputError(cause, network.name)
        self._network, self._machine, self._layers = network, machine, tuple(layers)
        self.hop, self._speed = network.hop, speed

    def frame_count(self, samples: int, rate: int) -> int:
        resampled = math.ceil(samples * self._network.sample_rate / round(rate * self._speed))
        return self._network.frame_count(resampled)

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        machine, waves = self._machine, [self._resample(wave, rate) for wave in waves]
        groups = [self._cut_windows(wave) for wave in waves]
        windows = [window for group in groups for window in group]
        sizes = [_BYTES_PER_SAMPLE * len(window.samples) for window in windows]
        if not machine.on_host:
            parts = machine.in_batches(lambda batch, _: self._run(batch), windows, sizes, False)
        elif len(windows) == 1:
            parts = self._run(windows)
        else:  # the caller may be one of the machine's threads, so these are others
            fitting = max(int(machine.memory() // max(sizes)), 2)
            with ThreadPoolExecutor(min(machine.threads, fitting)) as pool:
                parts = list(pool.map(lambda window: self._run([window])[0], windows))
        pieces = iter(parts)
        return [
            make_framed(torch.cat([next(pieces) for _ in group]), self._measure_energy(wave))
            for wave, group in zip(waves, groups, strict=True)
        ]

    def _resample(self, wave: np.ndarray, rate: int) -> np.ndarray:
        if (rate := round(rate * self._speed)) == self._network.sample_rate:
            return wave
        from torchaudio.functional import resample

        return resample(torch.from_numpy(wave), rate, self._network.sample_rate).numpy()

    def _measure_energy(self, wave: np.ndarray) -> np.ndarray:
        frames = np.lib.stride_tricks.sliding_window_view(wave, self._network.span)[:: self.hop]
        return np.log(frames.var(1) + 1e-10)

    def _cut_windows(self, wave: np.ndarray) -> list[Window]:
        """Of one length, so that they make a batch without padding."""
        network = self._network
        total, second = network.frame_count(len(wave)), network.sample_rate / self.hop
        if total <= _WHOLE * second:
            return [Window(wave, slice(total))]
        margin = round(_MARGIN * second)
        count = math.ceil((total - 2 * margin) / (_WINDOW * second - 2 * margin))
        size = math.ceil((total - 2 * margin) / count) + 2 * margin
        starts = np.linspace(0, total - size, count).round().astype(int)
        seams = [0, *(starts[1:] + starts[:-1] + size) // 2, total]
        samples = (size - 1) * self.hop + network.span
        return [
            Window(wave[start * self.hop :][:samples], slice(first - start, end - start))
            for start, first, end in zip(starts, seams, seams[1:], strict=False)
        ]

    def _run(self, windows: list[Window]) -> list[Tensor]:
        network, machine = self._network, self._machine
        lengths = [len(window.samples) for window in windows]
        padded = len(set(lengths)) > 1
        if padded and network.config.get("model_type") not in _MASKING:
            return [self._run([window])[0] for window in windows]
        with _loading:
            depth = max(*self._layers, 1) if self._layers else None
            module = _load_network(Weights(network), depth, machine.device)
        batch = np.zeros((len(windows), max(lengths)), np.float32)
        for row, (samples, _) in zip(batch, windows, strict=True):
            if network.normalises:
                samples = (samples - samples.mean()) / np.sqrt(samples.var() + 1e-7)
            row[: len(samples)] = samples
        mask = np.arange(batch.shape[1]) < np.array(lengths)[:, None] if padded else None
        _call.lengths, _call.hidden = lengths, dict.fromkeys(self._layers)
        with torch.no_grad():
            result = module(
                machine.upload(batch), attention_mask=None if mask is None else machine.upload(mask)
            )
        hidden, _call.hidden = _call.hidden, None
        frames = torch.cat([hidden[n] for n in self._layers], 2) if hidden else result.logits
        return [rows[window.kept] for rows, window in zip(frames, windows, strict=True)]


class _Unpadded(nn.Module):
    """The convolutions, a row at a time: their group norm would take padding for speech."""

    def __init__(self, convolutions: nn.Module) -> None:
        super().__init__()
        self.convolutions = convolutions

    def forward(self, batch: Tensor) -> Tensor:
        if len(set(_call.lengths)) == 1:
            return self.convolutions(batch)
        rows = zip(batch, _call.lengths, strict=True)
        frames = [self.convolutions(row[None, :length])[0].T for row, length in rows]
        return nn.utils.rnn.pad_sequence(frames, batch_first=True).transpose(1, 2)


class Weights:
    """Equal for the same weights, so that the points of a sweep share one copy of them."""

    def __init__(self, network: Pretrained) -> None:
        self.network = network

    def __hash__(self) -> int:
        return hash((self.network.folder, self.network.digest))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


@functools.lru_cache(maxsize=1)
def _load_network(key: Weights, depth: int | None, device: torch.device) -> nn.Module:
    """With its CTC head, or else cut off after `depth` blocks."""
    network = key.network
    module = load_module(network, "AutoModel" if depth else "AutoModelForCTC")
    base = module.base_model
    base.feature_extractor = _Unpadded(base.feature_extractor)
    if depth:
        if not hasattr(base.encoder, "layers") or network.config.get("squeeze_factor", 1) > 1:
            raise InputError("its hidden layers are not at the rate of its frames", network.name)
        blocks = base.encoder.layers = base.encoder.layers[:depth]
        blocks[0].register_forward_pre_hook(functools.partial(_keep, 0))
        for number, block in enumerate(blocks, 1):
            block.register_forward_hook(functools.partial(_keep, number))
    return module.eval().to(device)


def load_module(network: Pretrained, kind: str) -> Any:
    """By the class of transformers that `kind` names."""
    require_extra(network.name)
    import transformers

    try:
        with _silence(transformers.logging):
            module, report = getattr(transformers, kind).from_pretrained(
                network.folder,
                use_safetensors=True,
                trust_remote_code=False,
                local_files_only=True,
                dtype=torch.float32,
                output_loading_info=True,
            )
    except Exception as error:  # transformers and safetensors raise many classes for bad files
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"transformers cannot load it: {cause}", network.name) from None
    # transformers fills in absent weights at random. This one serves only in training.
    if absent := sorted(name for name in report["missing_keys"] if "masked_spec" not in name):
        raise InputError(f"its weights lack {absent[0]}", network.name)
    return module


def _keep(layer: int, _: nn.Module, *values: Any) -> None:
    if layer in _call.hidden:
        _call.hidden[layer] = values[-1][0] if isinstance(values[-1], tuple) else values[-1]


@contextlib.contextmanager
def _silence(logging: Any) -> Iterator[None]:
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
