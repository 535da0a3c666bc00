"""A pretrained network as a `Framer`: audio of any length to logits or hidden layers."""

import functools
import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from segscore.errors import InputError
from segscore.features.convolutions import WaveformConvolutions
from segscore.features.float_layers import quicken_float_layers
from segscore.features.frames import Framed, make_framed
from segscore.features.precision import compute_in, shorten_layers
from segscore.features.pretrained import Pretrained, use_transformers
from segscore.formats.progress import show_progress
from segscore.kernels.machine import Machine

# Seconds. Longer audio than the first goes in windows, whose margins are heard but not kept.
_WHOLE = 30
_WINDOW = 20
_MARGIN = 2
_BYTES_PER_SAMPLE = 1500  # at the peak, in the first convolutions
# The kinds whose frames masked padding leaves as they are. Others batch only equal lengths.
_MASKING = (
    "hubert",
    "parakeet_ctc",
    "unispeech",
    "unispeech-sat",
    "wav2vec2",
    "wav2vec2-bert",
    "wavlm",
)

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
        self,
        network: Pretrained,
        machine: Machine,
        layers: Sequence[int] = (),
        speed: float = 1.0,
        precision: str = "float32",
    ) -> None:
        if wrong := [layer for layer in layers if not 0 <= layer <= network.layers]:
            cause = f"it has layers 0 to {network.layers}, and no layer {wrong[0]}"
            raise InputError(cause, network.name)
        self.hop = network.hop
        self._network = network
        self._machine = machine
        self._layers = tuple(layers)
        self._speed = speed
        self._precision = precision

    def frame_count(self, samples: int, rate: int) -> int:
        ratio = _round_ratio(round(rate * self._speed), self._network.sample_rate)
        return self._network.frame_count(math.ceil(samples * ratio))

    def __call__(self, waves: list[np.ndarray], rate: int) -> list[Framed]:
        machine = self._machine
        rate = round(rate * self._speed)
        waves = [resample(wave, rate, self._network.sample_rate) for wave in waves]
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

    def _measure_energy(self, wave: np.ndarray) -> np.ndarray:
        width = max(self._network.span, self.hop)
        padded = np.pad(wave, (0, width - self._network.span), "reflect")
        frames = np.lib.stride_tricks.sliding_window_view(padded, width)[:: self.hop]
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
        padded = len({len(window.samples) for window in windows}) > 1
        masks = network.config["model_type"] in _MASKING and not network.config.get("add_adapter")
        if padded and not masks:
            return [self._run([window])[0] for window in windows]
        with _loading, show_progress(machine.runtime.progress):
            depth = max(*self._layers, 1) if self._layers else None
            module = _load_network(Weights(network), depth, machine.device, self._precision)
        least = network.span + network.hop  # one frame alone has no variance to be normalised by
        waves = [np.pad(samples, (0, max(least - len(samples), 0))) for samples, _ in windows]
        if machine.on_host:  # where this may be one of the machine's threads
            inputs = list(map(network.make_input, waves))
        else:
            inputs = machine.map(network.make_input, waves)
        batch = machine.upload(nn.utils.rnn.pad_sequence(inputs, batch_first=True))
        lengths = np.array([len(each) for each in inputs])
        mask = machine.upload(np.arange(batch.shape[1]) < lengths[:, None]) if padded else None
        _call.mask = mask
        _call.hidden = dict.fromkeys(self._layers)
        with torch.no_grad(), compute_in(self._precision, machine.device):
            result = module(batch, attention_mask=mask)
        hidden = _call.hidden
        _call.hidden = None
        frames = torch.cat([hidden[n] for n in self._layers], 2) if hidden else result.logits
        return [rows[window.kept].float() for rows, window in zip(frames, windows, strict=True)]


def resample(wave: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    """Return audio of this `rate` at the `wanted` one."""
    if (ratio := _round_ratio(rate, wanted)) == 1:
        return wave
    from torchaudio import functional

    return functional.resample(torch.tensor(wave), ratio.denominator, ratio.numerator).numpy()


def _round_ratio(rate: int, wanted: int) -> Fraction:
    """The resampler's table grows with the product of the terms, so odd rates are rounded."""
    return Fraction(wanted, rate).limit_denominator(1000)


class _RelativeKeys(nn.Module):
    """A Conformer's keys of the distances between frames. They are the same for all audio."""

    def __init__(self, keys: Tensor) -> None:
        super().__init__()
        self.keys = nn.Buffer(keys)  # [1, 2T-1, H] for the most frames T, with 0 in the middle

    def forward(self, distances: Tensor) -> Tensor:
        rows, count, _ = distances.shape
        first = (self.keys.shape[1] - count) // 2
        return self.keys[:, first : first + count].expand(rows, -1, -1)


@torch.no_grad()
def _tabulate_relative_keys(encoder: Any, frames: int) -> None:
    """Compute Parakeet's once, which spares a twelfth of its products."""
    distances = encoder.encode_positions(torch.empty(1, frames, 0))
    for block in encoder.layers:
        attention = block.self_attn
        attention.relative_k_proj = _RelativeKeys(attention.relative_k_proj(distances))


class Weights:
    """Equal for the same weights, so that the points of a sweep share one copy of them."""

    def __init__(self, network: Pretrained) -> None:
        self.network = network

    def __hash__(self) -> int:
        return hash((self.network.folder, self.network.digest))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


@functools.lru_cache(maxsize=1)
def _load_network(
    key: Weights, depth: int | None, device: torch.device, precision: str
) -> nn.Module:
    """Load it with its CTC head, or else cut off after `depth` blocks."""
    network = key.network
    module = load_module(network, "AutoModel" if depth else "AutoModelForCTC")
    base = module.base_model
    for layer in list(module.modules()):  # a weight norm would be computed again at every call
        if nn.utils.parametrize.is_parametrized(layer, "weight"):
            nn.utils.parametrize.remove_parametrizations(layer, "weight")
    if network.config["model_type"] == "parakeet_ctc":
        _tabulate_relative_keys(module.encoder, _WHOLE * network.sample_rate // network.hop + 1)
    shorten_layers(module, precision, network.weight_files)
    if precision == "int8":
        quicken_float_layers(module)
    if convolutions := getattr(getattr(base, "feature_extractor", None), "conv_layers", None):
        base.feature_extractor = WaveformConvolutions(convolutions, _call)
    if depth:
        blocks = base.encoder.layers = base.encoder.layers[:depth]
        blocks[0].register_forward_pre_hook(functools.partial(_keep, 0))
        for number, block in enumerate(blocks, 1):
            block.register_forward_hook(functools.partial(_keep, number))
    return module.eval().to(device)


def load_module(network: Pretrained, kind: str) -> Any:
    """Load the weights in float32, by the class of transformers that `kind` names."""
    with use_transformers(network.name) as transformers:
        module, report = getattr(transformers, kind).from_pretrained(
            network.folder,
            use_safetensors=True,
            trust_remote_code=False,
            local_files_only=True,
            dtype=torch.float32,
            output_loading_info=True,
        )
        if network.language:
            module.load_adapter(network.language, use_safetensors=True, local_files_only=True)
    # transformers fills in absent weights at random. This one serves only in training.
    if absent := sorted(name for name in report["missing_keys"] if "masked_spec" not in name):
        raise InputError(f"its weights lack {absent[0]}", network.name)
    return module


def _keep(layer: int, _: nn.Module, *values: Any) -> None:
    if layer in _call.hidden:
        _call.hidden[layer] = values[-1][0] if isinstance(values[-1], tuple) else values[-1]
