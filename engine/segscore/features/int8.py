"""Linear layers and convolutions in 8-bit integers, whose products ONNX Runtime computes.

Each output of a layer has its own scale for the weights, and each frame its own for the inputs. So
a loud frame costs a quiet one no precision.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Without VNNI, a CPU adds two products of a byte and a weight in 16 bits: 2 * 255 * 64 just fits.
_LARGEST_WEIGHT = 64
_ROWS = 512  # frames at a time, so that they stay in the cache
_OUTPUTS = 64  # whose weights are rounded at a time, for the same reason
_PRODUCT = """
    <ir_version: 9, opset_import: ["": 17, "com.microsoft": 1]>
    product (float[T, I] frames) => (float[T, O] outputs) {
        outputs = com.microsoft.DynamicQuantizeMatMul(frames, weights, scales)
    }
"""


def quantise_layer(layer: nn.Module, weight: Tensor) -> nn.Module:
    """Return the int8 form of a linear layer or of an unpadded convolution with this `weight`."""
    if isinstance(layer, nn.Conv1d):
        return _Convolution(layer, weight)
    return _Linear(weight, layer.bias)


class _Linear(nn.Module):
    def __init__(self, weight: Tensor, bias: object) -> None:
        super().__init__()
        self.weight = torch.empty(0)  # some networks ask it for their type
        self._bias = bias.detach().clone() if isinstance(bias, Tensor) else torch.zeros(len(weight))
        scales = _find_peaks(weight) / _LARGEST_WEIGHT
        integers = torch.empty(weight.shape, dtype=torch.int8)
        for first in range(0, len(weight), _OUTPUTS):
            some = slice(first, first + _OUTPUTS)
            integers[some] = (weight[some] / scales[some]).round_()
        self._session = _open_product(integers.T.contiguous().numpy(), scales[:, 0].numpy())

    def forward(self, inputs: Tensor) -> Tensor:
        return self.multiply(inputs.flatten(0, -2)).unflatten(0, inputs.shape[:-1])

    def multiply(self, frames: Tensor) -> Tensor:
        """Frames [T, I] to outputs [T, O]."""
        outputs = torch.empty(len(frames), len(self._bias))
        for rows, into in zip(frames.split(_ROWS), outputs.split(_ROWS), strict=True):
            rows = rows.contiguous()
            peaks = _find_peaks(rows)
            (products,) = self._session.run(None, {"frames": (rows / peaks).numpy()})
            torch.addcmul(self._bias, torch.from_numpy(products), peaks, out=into)
        return outputs


class _Convolution(_Linear):
    """A linear layer on windows of frames, which are views when channels are adjacent in memory."""

    def __init__(self, layer: nn.Conv1d, weight: Tensor) -> None:
        super().__init__(weight.mT.flatten(1), layer.bias)
        self.kernel_size = layer.kernel_size
        self.stride = layer.stride

    def forward(self, inputs: Tensor) -> Tensor:
        windows = inputs.mT.contiguous().unfold(1, self.kernel_size[0], self.stride[0])
        return super().forward(windows.mT.flatten(2)).mT


def _find_peaks(rows: Tensor) -> Tensor:
    """Return the largest magnitude in each row, as [N, 1]. None is 0."""
    return torch.maximum(rows.amax(1, True), -rows.amin(1, True)).clamp_(min=1e-20)


def _open_product(weights: np.ndarray, scales: np.ndarray) -> Any:
    """Prepare the product with `weights` [I, O], each of whose columns has one of the `scales`."""
    # ONNX Runtime reports its use to its maker, unless it finds this as it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnx
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    model = onnx.parser.parse_model(_PRODUCT)
    for name, array in (("weights", weights), ("scales", scales)):
        model.graph.initializer.append(onnx.numpy_helper.from_array(array, name))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # each of the machine's threads has its own utterance
    options.enable_cpu_mem_arena = False  # or every layer would keep its largest output
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    # A session that is made from bytes keeps them, beside its own copy of the weights.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "product.onnx")
        path.write_bytes(model.SerializeToString())
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
