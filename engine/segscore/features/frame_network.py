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
FARTHEST = 6.0  # deviations from the mean; only digital silence lies beyond
SUMMARY_REACH = 48  # slow steps on each side: about three seconds
SUMMARY_PRIOR = 2.0  # slow steps' worth of zeros in each mean, so that a pause has no summary
_SUMMARY_WIDTH = 64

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
    taps: int = 5  # of each block's filter
    summaries: int = 0  # of the voice, each before every second slow block from the first on

    @property
    def reach(self) -> int:
        """A number of input frames on each side of a frame, beyond which none affects it."""
        steps = self.taps // 2 * (self.early + 2 * self.slow + self.late) + 4
        return (-(-steps // 2) + self.summaries * SUMMARY_REACH) * PERIOD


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
            return nn.ModuleList(_Block(width, hidden, shape.taps) for _ in range(count))

        self.spectral = nn.Sequential(
            nn.Conv2d(1, _FILTERS, 5, (SUBSAMPLING, 2), (1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(_FILTERS, _FILTERS, 3, (1, 2), 1),
            nn.ReLU(inplace=True),
        )
        self.entry = nn.Linear(_FILTERS * -(-shape.inputs // 4), width)
        self.early = stack(shape.early, width)
        self.slow = stack(shape.slow, 3 * width // 2)
        self.summaries = nn.ModuleList(_Summary(width) for _ in range(shape.summaries))
        self.late = stack(shape.late, width)
        self.norm = nn.LayerNorm(width)
        self.exit = nn.Linear(width, SUBSAMPLING * shape.outputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @classmethod
    def unpack(cls, shape: NetworkShape, arrays: Mapping[str, np.ndarray]) -> "FrameNetwork":
        """Make the trained network whose weights `pack` gave."""
        *sizes, summaries = dataclasses.astuple(shape)
        usable = all(type(size) is int and 0 < size < 2**20 for size in sizes)
        usable = usable and shape.taps % 2 == 1 and summaries in range((shape.slow + 3) // 2)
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
        self,
        frames: Tensor,
        inside: Tensor | None = None,
        scale: Scale | None = None,
        reach: int = SUMMARY_REACH,
    ) -> Tensor:
        """`inside` [B, T] is false for an item's padding, which must be zeros in whole periods.

        Training sometimes shortens the summaries' `reach`, as a short utterance would.
        """

        def run(blocks: nn.ModuleList, steps: Tensor, mask: Tensor | None) -> Tensor:
            for block in blocks:
                steps = block(steps, mask, scale)
            return steps

        fast = None if inside is None else inside[:, ::SUBSAMPLING, None]
        slow = None if inside is None else inside[:, ::PERIOD, None]
        frames = frames.clamp(-FARTHEST, FARTHEST)
        # As an image with its channels last, which needs no copy and has the fastest kernels.
        maps = self.spectral[:2](frames[..., None].permute(0, 3, 1, 2))
        maps = self.spectral[2:](maps if fast is None else maps * fast[:, None])
        steps = run(self.early, self.entry(maps.permute(0, 2, 3, 1).flatten(2)), fast)
        pairs = steps.unflatten(1, (-1, 2))
        means = changed = pairs.mean(2)
        shares = _share_neighbours(weigh_steps(frames), slow, reach) if self.summaries else None
        for number, block in enumerate(self.slow):
            if number % 2 == 0 and number // 2 < len(self.summaries):
                changed = self.summaries[number // 2](changed, shares)
            changed = block(changed, slow, scale)
        steps = run(self.late, (pairs + (changed - means)[:, :, None]).flatten(1, 2), fast)
        return self.exit(self.norm(steps)).view(*frames.shape[:2], -1)


def weigh_steps(frames: Tensor) -> Tensor:
    """Return how much each slow step [..., T / PERIOD] tells of the voice: a quiet one, nothing."""
    return (4 * frames.unflatten(-2, (-1, PERIOD)).mean((-2, -1)) + 3).sigmoid()


def _share_neighbours(weights: Tensor, inside: Tensor | None, reach: int) -> Tensor:
    """Return [B, T, T]: the share that each slow step has in each one's summary."""
    weights = weights if inside is None else weights * inside[..., 0]
    near = weights[:, None].expand(-1, weights.shape[1], -1).triu(-reach).tril(reach)
    return near / (near.sum(2, keepdim=True) + SUMMARY_PRIOR)


class _Summary(nn.Module):
    """[B, T, width] plus what a few seconds around each step say of the voice and the room.

    It does the job of Kaldi's i-vector, and is learnt with the rest.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.expand = nn.Linear(width, _SUMMARY_WIDTH)
        self.shrink = nn.Linear(_SUMMARY_WIDTH, width, bias=False)

    def forward(self, steps: Tensor, shares: Tensor) -> Tensor:
        return steps + self.shrink(shares @ self.expand(self.norm(steps)).relu())


class _Block(nn.Module):
    """[B, T, width] plus a small network of it, whose hidden channels are each filtered in time."""

    def __init__(self, width: int, hidden: int, taps: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.expand = nn.Linear(width, hidden, bias=False)
        self.filter = nn.Conv2d(hidden, hidden, (taps, 1), padding=(taps // 2, 0), groups=hidden)
        self.shrink = nn.Linear(hidden, width, bias=False)

    def forward(self, steps: Tensor, inside: Tensor | None, scale: Scale | None) -> Tensor:
        hidden = self.expand(self.norm(steps))
        if inside is not None:
            hidden = hidden * inside
        if scale:
            hidden = scale(hidden)
        hidden = self.filter(hidden[:, :, None].permute(0, 3, 1, 2))
        return steps + self.shrink(hidden.permute(0, 2, 3, 1).squeeze(2).relu())
