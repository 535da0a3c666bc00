"""The short number types in which a network's large layers run, and the choice among them."""

import contextlib
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from segscore.errors import InputError
from segscore.features.int8 import quantise_layer
from segscore.formats.progress import progress
from segscore.runtime.resources import return_freed_memory

_LEAST_WIDTH = 128  # a layer with fewer inputs or outputs costs little, and stays in float32
_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}


def choose_precision(wanted: str, device: torch.device) -> str:
    """Return the precision that the key `wanted` means on this device."""
    has_int8 = all(map(importlib.util.find_spec, ("onnx", "onnxruntime")))
    if wanted == "int8" and device.type != "cpu":
        raise InputError("precision=int8 is for a CPU: give device=cpu, or precision=auto")
    if wanted == "int8" and not has_int8:
        raise InputError("precision=int8 needs ONNX Runtime: pip install 'segscore[neural]'")
    if wanted != "auto":
        return wanted
    if device.type == "cpu":
        return "int8" if has_int8 else "float32"
    generation = torch.cuda.get_device_properties(device).major
    return "bfloat16" if generation >= 8 else "float16" if generation == 7 else "float32"


def compute_in(precision: str, device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Return the context in which to call a network that `shorten_layers` has changed."""
    if precision in _HALVES:
        return torch.autocast(device.type, _HALVES[precision])
    return contextlib.nullcontext()


def shorten_layers(module: nn.Module, precision: str, files: Sequence[Path]) -> None:
    """Put a network's large linear layers and convolutions into `precision`, in place.

    Args:
        module: The network, in float32 on the host. Its output layer is left as it is.
        precision: One that `choose_precision` gives.
        files: Those that its weights are mapped from.
    """
    if precision == "float32":
        return
    layers = [(name, x) for name, x in module.named_modules() if "." in name and _is_large(x)]
    with progress(f"converting to {precision}", "layers", len(layers)) as bar:
        for name, layer in layers:
            weight = _read_weight(f"{name}.weight", files, layer)
            if precision in _HALVES:
                layer.weight = nn.Parameter(weight.to(_HALVES[precision]), requires_grad=False)
            # WavLM's attention takes its layers' weights, and never calls the layers.
            elif not hasattr(module.get_submodule(name.rpartition(".")[0]), "gru_rel_pos_linear"):
                module.set_submodule(name, quantise_layer(layer, weight))
            return_freed_memory()  # or the gaps between the layers would take more than they do
            bar.update()


def _is_large(layer: nn.Module) -> bool:
    if type(layer) is nn.Conv1d:
        plain = layer.groups == 1 and layer.dilation == (1,) and layer.padding == (0,)
        return plain and min(layer.in_channels, layer.out_channels) >= _LEAST_WIDTH
    return type(layer) is nn.Linear and min(layer.weight.shape) >= _LEAST_WIDTH


def _read_weight(name: str, files: Sequence[Path], layer: nn.Module) -> Tensor:
    """Read a weight through a mapping of its own, whose memory is freed with it.

    The layer's copy shares one mapping with the whole network, where all that is read stays.
    """
    from safetensors import safe_open

    for file in files:
        with safe_open(file, "pt") as weights:
            if name in weights.keys():  # noqa: SIM118
                return weights.get_tensor(name).float()
    return layer.get_parameter("weight").detach()
