"""The rules by which a network's weights follow their gradients. Each serves one tensor.

Those of `torch.optim` start the first GPU even for a job on the CPU or on another GPU, and its Muon
works in bfloat16, which most CPUs lack.
"""

import torch
from torch import Tensor

_MOMENTUM = 0.9
# Of a·s + b·s³ + c·s⁵, which each round applies to the singular values s. The first rounds lift
# small values quickly, and the last settles them all near 1.
_ROUNDS = (
    (4.08, -6.89, 2.93),
    (3.95, -6.30, 2.64),
    (3.74, -5.59, 2.30),
    (2.88, -3.14, 1.20),
)
_ADAM_SIZE = 0.2  # the root mean square of a usual step of Adam, so that both take one rate


class Adam:
    """Adam (Kingma and Ba, 2015). `memories` are the decays of its two running means."""

    def __init__(self, weights: Tensor, memories: tuple[float, float] = (_MOMENTUM, 0.98)) -> None:
        self._weights = weights.detach()
        self._memories = memories
        self.state = [torch.zeros_like(self._weights), torch.zeros_like(self._weights)]

    def step(self, gradient: Tensor, rate: float, done: int) -> None:
        """Move the weights, in the step that follows `done` others."""
        mean, power = self.state
        short, long = self._memories
        mean.lerp_(gradient, 1 - short)
        power.lerp_(gradient.square(), 1 - long)
        size = (power / (1 - long ** (done + 1))).sqrt_().add_(1e-8)
        self._weights.addcdiv_(mean, size, value=-rate / (1 - short ** (done + 1)))


class Muon:
    """Muon (Jordan and others, 2024): momentum, with each step of a matrix made nearly orthogonal.

    It needs far fewer steps than Adam.
    """

    def __init__(self, matrix: Tensor, decay: float) -> None:
        self._matrix = matrix.detach()
        self._decay = decay
        self.state = [torch.zeros_like(self._matrix)]

    def step(self, gradient: Tensor, rate: float, done: int) -> None:
        (momentum,) = self.state
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        step = orthogonalise(gradient.lerp(momentum, _MOMENTUM))
        self._matrix.mul_(1 - rate * self._decay)
        self._matrix.add_(step, alpha=-rate * _ADAM_SIZE * max(step.shape) ** 0.5)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Return `matrix` with its singular values moved near 1, by Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for number, (a, b, c) in enumerate(_ROUNDS):
        gram = matrix @ matrix.T
        square = gram @ gram
        if number == 0:  # a tighter bound on the largest singular value, which saves a round
            bound = square.norm() ** 0.25 + 1e-6
            matrix, gram, square = matrix / bound, gram / bound**2, square / bound**4
        matrix = torch.addmm(matrix, b * gram + c * square, matrix, beta=a)
    return matrix
