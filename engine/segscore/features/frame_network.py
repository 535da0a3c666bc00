"""The convolutional network that makes a segment model's features from a log spectrum."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from segscore.errors import InputError

SUBSAMPLING = 3  # input frames in one step of the network, and of its search
PERIOD = 2 * SUBSAMPLING  # input frames in one step of its slow blocks
_FILTERS = 32
_TAPS = 5
_FARTHEST = 6.0  # deviations from the mean; only digital silence lies beyond

# It is called on each block's hidden channels [B, T, H] in turn: for dropout, or for adaptation.
Scale = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class NetworkShape:
    """The sizes of a `FrameNetwork`. Its blocks are early, then slow, then late."""

    inputs: int
    outputs: int = 64
    width: int = 256
    early: int = 1
    slow: int = 7
    late: int = 2

    @property
    def reach(self) -> int:
        """A number of input frames on each side of a frame, beyond which none affects it."""
        steps = _TAPS // 2 * (self.early + 2 * self.slow + self.late) + 4
        return -(-steps // 2) * PERIOD


class FrameNetwork(nn.Module):
    """Frames [B, T, inputs] to features [B, T, outputs]. T is a multiple of `PERIOD`.

    Two convolutions over time and frequency make one step of every three frames. Residual blocks
    follow, most of them at half that rate, where a second of context costs half as much. The last
    layer gives each step's three frames their own features, so an alignment loses no detail.
    """

    def __init__(self, shape: NetworkShape) -> None:
        super().__init__()
        self.shape = shape
        width = shape.width

        def stack(count: int, hidden: int) -> nn.ModuleList:
            return nn.ModuleList(_Block(width, hidden) for _ in range(count))

        self.spectral = nn.Sequential(
            nn.Conv2d(1, _FILTERS, 5, (SUBSAMPLING, 2), (1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(_FILTERS, _FILTERS, 3, (1, 2), 1),
            nn.ReLU(inplace=True),
        )
        self.entry = nn.Linear(_FILTERS * -(-shape.inputs // 4), width)
        self.early = stack(shape.early, width)
        self.slow = stack(shape.slow, 3 * width // 2)
        self.late = stack(shape.late, width)
        self.norm = nn.LayerNorm(width)
        self.exit = nn.Linear(width, SUBSAMPLING * shape.outputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def unpack(cls, shape: NetworkShape, arrays: Mapping[str, np.ndarray]) -> "FrameNetwork":
        """Make the trained network whose weights `pack` gave."""
        sizes = dataclasses.astuple(shape)
        usable = all(type(size) is int and 0 < size < 2**20 for size in sizes)
        if not usable or shape.early + shape.slow + shape.late > len(arrays):
            raise InputError("its network has an impossible shape")
        if not all(np.isfinite(each).all() for each in arrays.values()):
            raise InputError("its network has parameters that are not numbers")
        with torch.device("meta"):  # which draws no random weights
            network = cls(shape)
        wanted = {name: tuple(each.shape) for name, each in network.state_dict().items()}
        if wanted != {name: each.shape for name, each in arrays.items()}:
            raise InputError("its network's weights do not fit its shape")
        weights = {name: torch.tensor(each, dtype=torch.float32) for name, each in arrays.items()}
        network.load_state_dict(weights, assign=True)
        return network.requires_grad_(False).eval()

    def pack(self) -> dict[str, np.ndarray]:
        """Return the weights in float16, which halves a model and changes no word."""
        return {name: each.cpu().half().numpy() for name, each in self.state_dict().items()}

    @property
    def key(self) -> str:
        """A digest of its weights."""
        weights = b"".join(each.tobytes() for each in self.pack().values())
        return hashlib.sha256(weights).hexdigest()

    @property
    def channels(self) -> list[int]:
        """The hidden channels of each block."""
        return [each.expand.out_features for each in self.modules() if isinstance(each, _Block)]

    def list_hidden_matrices(self) -> list[Tensor]:
        """Return the weights of every linear layer but the last."""
        layers = (each for each in self.modules() if isinstance(each, nn.Linear))
        return [layer.weight for layer in layers if layer is not self.exit]

    def forward(
        self, frames: Tensor, inside: Tensor | None = None, scale: Scale | None = None
    ) -> Tensor:
        """`inside` [B, T] is false for an item's padding, which must be zeros in whole periods."""

        def run(blocks: nn.ModuleList, steps: Tensor, mask: Tensor | None) -> Tensor:
            for block in blocks:
                steps = block(steps, mask, scale)
            return steps

        fast = None if inside is None else inside[:, ::SUBSAMPLING, None]
        slow = None if inside is None else inside[:, ::PERIOD, None]
        frames = frames.clamp(-_FARTHEST, _FARTHEST)
        # As an image with its channels last, which needs no copy and has the fastest kernels.
        maps = self.spectral[:2](frames[..., None].permute(0, 3, 1, 2))
        maps = self.spectral[2:](maps if fast is None else maps * fast[:, None])
        steps = run(self.early, self.entry(maps.permute(0, 2, 3, 1).flatten(2)), fast)
        pairs = steps.unflatten(1, (-1, 2))
        means = pairs.mean(2)
        change = run(self.slow, means, slow) - means
        steps = run(self.late, (pairs + change[:, :, None]).flatten(1, 2), fast)
        return self.exit(self.norm(steps)).view(*frames.shape[:2], -1)


class _Block(nn.Module):
    """[B, T, width] plus a small network of it, whose hidden channels are each filtered in time."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.expand = nn.Linear(width, hidden, bias=False)
        self.filter = nn.Conv2d(hidden, hidden, (_TAPS, 1), padding=(_TAPS // 2, 0), groups=hidden)
        self.shrink = nn.Linear(hidden, width, bias=False)

    def forward(self, steps: Tensor, inside: Tensor | None, scale: Scale | None) -> Tensor:
        hidden = self.expand(self.norm(steps))
        if inside is not None:
            hidden = hidden * inside
        if scale:
            hidden = scale(hidden)
        hidden = self.filter(hidden[:, :, None].permute(0, 3, 1, 2))
        return steps + self.shrink(hidden.permute(0, 2, 3, 1).squeeze(2).relu())
