import numpy as np
import pytest
import torch

from segscore.features import network_projection
from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.features.network_projection import NetworkProjection, project_together
from segscore.features.projection import NETWORK_STEP, Projection


@pytest.mark.parametrize("hidden", [False, True])
def test_any_stretch_of_spliced_frames_is_that_of_the_whole(hidden):
    generator, step = torch.Generator().manual_seed(0), NETWORK_STEP if hidden else 1
    raw, first, last = (torch.randn(*n, generator=generator) for n in ((1100, 2), (7, 4), (5, 3)))
    cmvn = np.array([[2.0, 0], [0, 0.5], [1, -1]])
    padded = np.pad(raw.numpy() @ cmvn[:2] + cmvn[2], ((step, step), (0, 0)), "edge")
    wide = torch.tensor(np.hstack([padded[i * step :][:1100] for i in range(3)])).float()
    expected = wide @ first[:-1] + first[-1]
    expected = expected.relu() @ last[:-1] + last[-1] if hidden else expected
    projection = Projection((first, last)[: 1 + hidden]).after(cmvn)
    for start, stop in ((0, None), (1, 5), (1090, 2000), (7, 7)):
        torch.testing.assert_close(
            projection(raw, start, stop), expected[start:stop], atol=1e-4, rtol=0
        )


@pytest.fixture(params=[{}, {"taps": 3, "summaries": 2}], ids=str)
def projection(request):
    torch.manual_seed(0)
    network = FrameNetwork(NetworkShape(7, outputs=3, width=8, **request.param))
    network.requires_grad_(False)
    for name, weights in network.named_parameters():
        weights *= 3 if "filter" in name else 1  # so that far frames matter
    return NetworkProjection(network, torch.randn(6, 7).numpy() / 3)


def test_any_stretch_of_a_networks_frames_is_that_of_the_whole(projection, monkeypatch):
    raw = torch.randn(2500, 5)
    cmvn = np.vstack([np.diag(np.arange(1.0, 6)), np.ones(5)]) / 4
    inputs = (raw @ torch.tensor(cmvn[:5]).float() + 0.25) @ torch.tensor(projection.affine[:5])
    inputs = (inputs + torch.tensor(projection.affine[5]))[[*range(2500), 2499, 2499]]
    expected = projection.network(inputs[None])[0, :2500]
    monkeypatch.setattr(network_projection, "CHUNK", 250)
    for start, stop in ((0, None), (1, 5), (1301, 1412), (2490, 3000), (7, 7)):
        found = projection.after(cmvn)(raw, start, stop)
        torch.testing.assert_close(found, expected[start:stop], atol=1e-4, rtol=0)
        packed = projection.to(torch.device("cpu")).after(cmvn)(raw, start, stop)
        torch.testing.assert_close(packed, found, atol=5e-3, rtol=0)


def test_no_frame_beyond_a_networks_reach_has_any_effect(projection):
    inputs = torch.randn(1, 1800, 7, requires_grad=True)
    for frame in range(900, 906):
        (slopes,) = torch.autograd.grad(projection.network(inputs)[0, frame].sum(), inputs)
        distances = (slopes[0].any(1).nonzero() - frame).abs()
        assert 90 < distances.max() <= projection.network.shape.reach


def test_a_batch_gives_each_utterance_its_own_frames(projection):
    gains = tuple(torch.rand(count) + 0.5 for count in projection.network.channels)
    projections = [projection, projection.with_gains(gains), projection]
    raws = [torch.randn(count, 5) for count in (1, 63, 200)]
    expected = [each(raw) for each, raw in zip(projections, raws, strict=True)]
    torch.testing.assert_close(project_together(projections, raws), expected, atol=1e-4, rtol=0)
    assert not torch.allclose(expected[1], projection(raws[1]), atol=0.01)
