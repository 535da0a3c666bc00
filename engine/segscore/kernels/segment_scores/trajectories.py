"""The parameters that segment scores are computed from."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError

SAMPLINGS = ("frames", "resample")
REDUCTIONS = ("max", "logsum")
_AT_ONCE = 1024  # trajectories in float64; all of a large model's would take hundreds of MB


def _expect(name: str, tensor: Tensor, axes: str, *sizes: int | None) -> None:
    shape = tuple(tensor.shape)
    if len(shape) != len(sizes) or any(
        s not in (None, n) for s, n in zip(sizes, shape, strict=True)
    ):
        wanted = ", ".join(a if s is None else f"{a}={s}" for a, s in zip(axes, sizes, strict=True))
        raise InputError(f"{name} must have the shape [{wanted}], not {list(shape)}")


@dataclass(frozen=True, eq=False)
class _OnDevice:
    def to(self, device: torch.device | str) -> Self:
        """The same values on `device`."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        moved = {name: v.to(device) for name, v in values.items() if hasattr(v, "to")}
        return dataclasses.replace(self, **moved)


@dataclass(frozen=True, eq=False)
class Gaussians(_OnDevice):
    """A diagonal Gaussian for each state: `means` and `variances` are [J, Q, F]."""

    means: Tensor
    variances: Tensor

    def __post_init__(self) -> None:
        _expect("means", self.means, "JQF", None, None, None)
        _expect("variances", self.variances, "JQF", *self.means.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.means.shape)

    def take(self, rows: Tensor) -> "Gaussians":
        return Gaussians(self.means[rows], self.variances[rows])

    def linear(self, centre: Tensor) -> Tensor:
        """W [J, Q, 2F+1], such that the log density of x is W · [y², y, 1] with y = x - centre.

        Centring keeps the three terms small, so that their sum does not cancel in float32.
        """
        if self.means.is_cpu and len(self.means) > _AT_ONCE:
            parts = map(Gaussians, self.means.split(_AT_ONCE), self.variances.split(_AT_ONCE))
            return torch.cat([part.linear(centre) for part in parts])
        means, precisions = (self.means - centre).double(), 1 / self.variances.double()
        constant = (precisions.log() - math.log(2 * math.pi) - means**2 * precisions).sum(-1, True)
        terms = [-precisions / 2, means * precisions, constant / 2]
        return torch.cat(terms, -1).to(self.means.dtype)


@dataclass(frozen=True, eq=False)
class Tables(_OnDevice):
    """log p(code | state) [J, Q, C]. A frame's code is its nearest row of `codebook` [C, F]."""

    log_probs: Tensor
    codebook: Tensor

    def __post_init__(self) -> None:
        _expect("codebook", self.codebook, "CF", None, None)
        _expect("log_probs", self.log_probs, "JQC", None, None, len(self.codebook))
        # Segments are differences of running sums, which one -inf would turn to NaN.
        if self.log_probs.is_cpu and not self.log_probs.isfinite().all():
            raise InputError("log_probs must be finite: give every code a small probability")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.log_probs.shape[:2], self.codebook.shape[1])

    def take(self, rows: Tensor) -> "Tables":
        return Tables(self.log_probs[rows], self.codebook)

    def codes(self, features: Tensor) -> Tensor:
        """Vintsyuk's level zero: [..., F] to [...]. Float64, so that batching moves no code."""
        codebook = self.codebook.double()
        return (features.double() @ codebook.T - (codebook**2).sum(1) / 2).argmax(-1)


@dataclass(frozen=True, eq=False)
class Trajectories(_OnDevice):
    """U units, each a mixture of trajectories of up to Q states; J trajectories in all."""

    emissions: Gaussians | Tables
    counts: Tensor  # [U] trajectories of each unit; they are stored unit after unit
    log_weights: Tensor  # [J] log P(trajectory | unit)
    durations: Tensor  # [U, D] score of lasting 1 to D frames; -inf outside the bounds
    state_weights: Tensor | None = None  # [U, Q] the paper's ω; 1 by default
    states: Tensor | None = None  # [U] how many of the Q states a unit uses; all by default
    sampling: str = "frames"
    reduce: str = "max"

    def __post_init__(self) -> None:
        trajectories, states, _ = self.emissions.shape
        _expect("counts", self.counts, "U", None)
        _expect("log_weights", self.log_weights, "J", trajectories)
        _expect("durations", self.durations, "UD", self.units, None)
        if self.state_weights is not None:
            _expect("state_weights", self.state_weights, "UQ", self.units, states)
        if self.states is not None:
            _expect("states", self.states, "U", self.units)
        for name, known in (("sampling", SAMPLINGS), ("reduce", REDUCTIONS)):
            if getattr(self, name) not in known:
                raise InputError(f"{name}={getattr(self, name)} is not one of {', '.join(known)}")
        if not (self.units and self.longest and states):
            raise InputError("trajectories need at least one unit, one state and one duration")
        if self.counts.device.type != "cpu":
            return  # reading values would wait for the device
        if self.counts.min() < 1 or self.counts.sum() != trajectories:
            raise InputError(f"counts must be positive and add up to J={trajectories}")
        if self.states is not None and not 1 <= self.states.min() <= self.states.max() <= states:
            raise InputError(f"states must lie between 1 and Q={states}")

    @property
    def units(self) -> int:
        return len(self.counts)

    @property
    def longest(self) -> int:
        return self.durations.shape[1]

    @property
    def requires_grad(self) -> bool:
        emitted = (getattr(self.emissions, f.name) for f in dataclasses.fields(self.emissions))
        tensors = (*emitted, self.log_weights, self.durations, self.state_weights)
        return any(tensor is not None and tensor.requires_grad for tensor in tensors)

    @functools.cached_property
    def first(self) -> Tensor:
        """[U+1]: unit u owns the trajectories first[u] to first[u+1] - 1."""
        return torch.nn.functional.pad(self.counts.long().cumsum(0), (1, 0))

    @functools.cached_property
    def owners(self) -> Tensor:
        """[J]: each trajectory's unit."""
        return torch.repeat_interleave(self.counts.long(), output_size=len(self.log_weights))

    @functools.cached_property
    def state_counts(self) -> Tensor:
        """[U]: `states`, with its default filled in."""
        full = torch.full_like(self.counts, self.emissions.shape[1])
        return (full if self.states is None else self.states).long()

    @property
    def centre(self) -> Tensor:
        """[F]: the origin of `weigh`'s features."""
        assert isinstance(self.emissions, Gaussians)
        return self.emissions.means[:, 0].detach().mean(0)

    def weigh(self, centred: bool = True) -> Tensor:
        """ω times each state's table [J, Q, C], or times its linear form [J, Q, 2F+1]."""
        if isinstance(self.emissions, Tables):
            rows = self.emissions.log_probs
        else:
            rows = self.emissions.linear(self.centre if centred else torch.zeros_like(self.centre))
        if self.state_weights is None:
            return rows
        return rows * self.state_weights[self.owners, :, None]

    def mix(self, values: Tensor) -> Tensor:
        """[U, Q, F]: the mean of `values` [J, Q, F] over each unit's trajectories, by weight."""
        weighted = values * self.log_weights.exp()[:, None, None]
        return values.new_zeros(self.units, *values.shape[1:]).index_add(0, self.owners, weighted)

    def select(self, units: Tensor) -> "Trajectories":
        """Only these units, in this order."""
        counts = self.counts[units].long()
        shift = self.first[units] - (counts.cumsum(0) - counts)
        rows = torch.repeat_interleave(shift, counts)
        rows = rows + torch.arange(len(rows), device=rows.device)
        return dataclasses.replace(
            self,
            emissions=self.emissions.take(rows),
            counts=counts,
            log_weights=self.log_weights[rows],
            durations=self.durations[units],
            state_weights=None if self.state_weights is None else self.state_weights[units],
            states=None if self.states is None else self.states[units],
        )


def state_frames(states: Any, duration: Any, q: Any, sampling: str) -> tuple[Any, Any, Any]:
    """(first, last + 1, c): state `q` of `states` scores these frames of a segment, each c times.

    Arguments are integers, arrays or tensors that broadcast. With `frames`, a frame belongs to the
    state that its centre falls in. With `resample`, a state takes the frame under its own centre,
    which is the paper's f(q, d, Q), and c = d/Q makes segments of any length comparable.
    """
    if sampling == "resample":
        frame = (2 * q + 1) * duration // (2 * states)
        return frame, frame + 1, duration / states
    first, end = ((2 * duration * edge + states - 1) // (2 * states) for edge in (q, q + 1))
    return first, end, duration / duration


@functools.cache
def state_frame_table(states: int, longest: int, sampling: str) -> tuple[np.ndarray, ...]:
    """`state_frames` as three [Q, D, Q] arrays, indexed by states - 1, duration - 1 and q."""
    count, duration, q = np.ogrid[1 : states + 1, 1 : longest + 1, :states]
    first, end, scale = np.broadcast_arrays(*state_frames(count, duration, q, sampling))
    return first.astype(np.uint32), end.astype(np.uint32), scale.astype(np.float32)
