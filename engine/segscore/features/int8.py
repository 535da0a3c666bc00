"""Linear layers and convolutions in 8-bit integers, whose products ONNX Runtime computes.

Each output of a layer has its own scale for the weights, and each frame its own for the inputs. So
a loud frame costs a quiet one no precision.
"""

import math
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel
from segscore.kernels.simd import LANES, load, maximum, splat, store

# Without VNNI, a CPU adds two products of a byte and a weight in 16 bits: 2 * 255 * 64 just fits.
_LARGEST_WEIGHT = 64
_LEAST_RANGE = 1e-20
_OUTPUTS = 64  # whose weights are rounded at a time, so that they stay in the cache
_PRODUCT = """
    <ir_version: 9, opset_import: ["": 17]>
    product (uint8[T, I] frames) => (int32[T, O] products) {
        products = MatMulInteger(frames, weights)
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
        biases = bias.detach().clone() if isinstance(bias, Tensor) else torch.zeros(len(weight))
        peaks = torch.maximum(weight.amax(1), -weight.amin(1))
        scales = peaks.clamp_(min=_LEAST_RANGE) / _LARGEST_WEIGHT
        integers = torch.empty(weight.shape, dtype=torch.int8)
        for first in range(0, len(weight), _OUTPUTS):
            some = slice(first, first + _OUTPUTS)
            integers[some] = (weight[some] / scales[some, None]).round_()
        self._columns = integers.numpy().sum(1, np.int32), scales.numpy(), biases.numpy()
        self._width = weight.shape[1]
        self._session = _open_product(integers.T.contiguous().numpy())

    def forward(self, inputs: Tensor) -> Tensor:
        return self._multiply(inputs, self._width).unflatten(0, inputs.shape[:-1])

    def _multiply(self, inputs: Tensor, step: int) -> Tensor:
        """Return the outputs [T, O] of the frames that begin at every `step`th of the `inputs`."""
        values = inputs.detach().contiguous().numpy().ravel()
        count = (len(values) - self._width) // step + 1
        frames = simd.scratch("int8 frames", count * self._width, np.uint8).reshape(count, -1)
        zeros, scales = np.empty(count, np.int32), np.empty(count, np.float32)
        _round_frames(values, step, np.empty(2 * LANES, np.float32), frames, zeros, scales)
        (products,) = self._session.run(None, {"frames": frames})
        _scale_products(products, zeros, scales, *self._columns)
        return torch.from_numpy(products.view(np.float32))


class _Convolution(_Linear):
    """A linear layer on windows of frames, which overlap when channels are adjacent in memory."""

    def __init__(self, layer: nn.Conv1d, weight: Tensor) -> None:
        super().__init__(weight.mT.flatten(1), layer.bias)
        self.kernel_size = layer.kernel_size
        self.stride = layer.stride

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = [self._multiply(item.T, self.stride[0] * len(item)) for item in inputs]
        return (outputs[0][None] if len(outputs) == 1 else torch.stack(outputs)).mT


@bare_kernel
def _round_frames(
    values: np.ndarray,  # float32; frame t begins at t * step
    step: int,
    lanes: np.ndarray,  # [2 LANES] float32 scratch
    frames: np.ndarray,  # [T, I] uint8, out. I is at least LANES.
    zeros: np.ndarray,  # [T] int32, out: the byte that stands for 0
    scales: np.ndarray,  # [T] float32, out; NaN for a frame that is not finite
) -> None:
    """Spread each frame's range over the bytes. 0 stays exact, as so many inputs are near it."""
    width = frames.shape[1]
    for t in range(len(frames)):
        row, rounded = values[t * step :], frames[t]
        above = below = faults = splat(0.0)
        for i in range(0, width, LANES):
            some = load(row, min(i, width - LANES))
            above, below = maximum(some, above), maximum(splat(0.0) - some, below)
            faults = faults + (some - some)
        store(lanes, 0, above + faults)
        store(lanes, LANES, below)
        high = low = fault = np.float32(0)
        for i in range(LANES):
            high, low, fault = (
                max(high, lanes[i]),
                max(low, lanes[LANES + i]),
                fault + (lanes[i] - lanes[i]),
            )
        scale = np.float32((high + low + _LEAST_RANGE) / 254)  # rounding 0 may take one more
        zeros[t] = math.ceil(low / scale)
        scales[t] = scale + fault
        factor, offset = np.float32(1) / scale, np.float32(zeros[t] + 0.5)
        for i in range(width):
            rounded[i] = np.int32(row[i] * factor + offset)


@bare_kernel
def _scale_products(
    products: np.ndarray,  # [T, O] int32, which become the bits of the outputs in float32
    zeros: np.ndarray,  # [T] int32
    frame_scales: np.ndarray,  # [T] float32
    sums: np.ndarray,  # [O] int32: of each output's weights
    scales: np.ndarray,  # [O] float32
    biases: np.ndarray,  # [O] float32
) -> None:
    for t in range(len(products)):
        row, zero, scale = products[t], zeros[t], frame_scales[t]
        for o in range(len(row)):
            output = np.float32(np.int32(row[o] - zero * sums[o])) * scale * scales[o] + biases[o]
            row[o] = np.float32(output).view(np.int32)


def _open_product(weights: np.ndarray) -> Any:
    """Prepare the product with `weights` [I, O]."""
    # ONNX Runtime reports its use to its maker, unless it finds this as it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnx
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    model = onnx.parser.parse_model(_PRODUCT)
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "weights"))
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
