"""Gradient descent for a small ReLU network that tells tied units apart.

The optimiser is Adam in the eigenbasis of each layer's inputs, a one-sided SOAP (Vyas and others,
2024). Spliced frames and ReLU outputs are so correlated that plain Adam needs far more steps.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from segscore.formats.store import Arrays
from segscore.kernels.machine import Machine

_MOMENTUM = 0.9
_MEMORY = 0.99
_DECAY = 0.03
_SAMPLE_STEPS = 10
_ROTATE_STEPS = 100
_PARTS = ("weights", "moment", "power", "scatter", "basis")


def initialise_state(sizes: Sequence[int], generator: torch.Generator) -> Arrays:
    """Make the optimiser's state for a network of these widths. The last two layers are linear."""
    state: Arrays = {}
    for number, (rows, columns) in enumerate(itertools.pairwise(sizes)):
        weights = torch.randn(rows + 1, columns, generator=generator) / rows**0.5
        weights[-1] = 0
        eye = torch.eye(rows + 1)
        parts = (weights, 0 * weights, 0 * weights, 0 * eye, eye)
        state |= {f"{name}{number}": part.numpy() for name, part in zip(_PARTS, parts, strict=True)}
    return state


class Descent:
    """A network and its optimiser, on the machine's device."""

    def __init__(self, state: Arrays, machine: Machine) -> None:
        self._machine = machine
        self._layers = [
            [machine.upload(state[f"{name}{number}"].copy()) for name in _PARTS]
            for number in range(len(state) // len(_PARTS))
        ]

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return tuple(layer[0] for layer in self._layers)

    def export_state(self) -> Arrays:
        return {
            f"{name}{number}": part.cpu().numpy()
            for number, layer in enumerate(self._layers)
            for name, part in zip(_PARTS, layer, strict=True)
        }

    def step(
        self, shares: Sequence[Callable[[], tuple[Tensor, Tensor]]], number: int, rate: float
    ) -> None:
        """Take a step. Each share makes its (inputs, classes) on a thread, so no sum varies."""
        each: Any = self._machine.map if self._machine.on_host else map  # a GPU has one queue
        found = list(each(lambda share: self.compute_gradients(*share()), shares))

        def update(layer: int) -> None:
            gradient = functools.reduce(torch.add, [gradients[layer] for gradients, _ in found])
            _update(self._layers[layer], gradient, found[0][1][layer], number, rate)

        list(each(update, range(len(self._layers))))

    def compute_gradients(
        self, frames: Tensor, classes: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return each layer's gradient of the summed cross entropy, and each layer's inputs."""
        weights = self.weights
        inputs = []
        for number, layer in enumerate(weights):
            inputs.append(frames.relu_() if 0 < number < len(weights) - 1 else frames)
            frames = torch.addmm(layer[-1], frames, layer[:-1])
        # Smaller probabilities would be denormal, which is many times slower.
        errors = frames.sub_(frames.amax(1, True)).clamp_(min=-30).softmax(1)
        errors[torch.arange(len(classes), device=classes.device), classes] -= 1
        gradients = [torch.empty_like(layer) for layer in weights]
        for number in reversed(range(len(weights))):
            torch.mm(inputs[number].T, errors, out=gradients[number][:-1])
            torch.sum(errors, 0, out=gradients[number][-1])
            if number:
                errors = errors @ weights[number][:-1].T
            if 0 < number < len(weights) - 1:
                errors *= inputs[number].sign()
        return gradients, inputs


def _update(
    layer: list[Tensor], gradient: Tensor, inputs: Tensor, number: int, rate: float
) -> None:
    weights, moment, power, scatter, basis = layer  # Adam's two means are in `basis`
    if number % _SAMPLE_STEPS == 0:
        inputs = torch.nn.functional.pad(inputs, (0, 1), value=1)
        scatter.addmm_(inputs.T, inputs, beta=0.95).diagonal().add_(1e-3)
    if number % _ROTATE_STEPS == 0:
        turned = torch.linalg.eigh(scatter.double())[1].float()
        change = turned.T @ basis
        moment.copy_(change @ moment)
        power.copy_(change**2 @ power)
        basis.copy_(turned)
    gradient = basis.T @ gradient
    moment.lerp_(gradient, 1 - _MOMENTUM)
    power.lerp_(gradient.square_().add_(1e-12), 1 - _MEMORY)
    step = power.rsqrt().mul_(moment)
    weights.addmm_(basis, step, beta=1 - rate * _DECAY, alpha=-rate)
