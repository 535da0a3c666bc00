import numpy as np
import pytest
import torch
from torch.nn import functional

from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.features.network_projection import scale_channels
from segscore.features.packed_network import PackedNetwork
from segscore.kernels.int16_layers import apply_linear, pack_linear, pad_widths


def run(weights, rows, bias=None, norm=False, **options):
    layer = pack_linear(weights, bias, norm)
    out = np.ones((len(rows), len(layer.bias)), np.float32)
    return apply_linear(layer, pad_widths(rows), out, **options)[:, : len(weights)]


@pytest.mark.parametrize(("count", "inputs", "outputs"), [(1, 1, 1), (7, 33, 5), (63, 500, 70)])
@pytest.mark.parametrize("norm", [False, True])
def test_a_layer_is_near_the_plain_one_at_awkward_sizes(count, inputs, outputs, norm):
    torch.manual_seed(0)
    weights, bias = torch.randn(outputs, inputs), torch.randn(outputs)
    rows = (torch.randn(count, inputs) + 0.5) * torch.logspace(-2, 3, count)[:, None]
    wanted = functional.linear(
        functional.layer_norm(rows, [inputs]) if norm else rows, weights, bias
    )
    arrays = weights.numpy(), rows.numpy(), bias.numpy(), norm
    for found, each in ((run(*arrays), wanted), (run(*arrays, relu=True, add=True), wanted + 1)):
        each = each if each is wanted else each.relu()
        errors = np.linalg.norm(found - each.numpy(), axis=1)
        assert (errors <= 2e-3 * wanted.norm(dim=1).numpy()).all()


def test_the_largest_sums_do_not_overflow_and_zeros_stay_zeros():
    rows = np.stack([np.ones(2048), -np.ones(2048), np.eye(2048)[0], np.zeros(2048)])
    np.testing.assert_allclose(run(rows, rows), rows @ rows.T, rtol=2e-3)


def test_a_rows_result_does_not_depend_on_its_neighbours():
    weights, rows = np.random.default_rng(0).normal(size=(2, 41, 41))
    assert np.array_equal(run(weights, rows)[6:9], run(weights, rows[6:9]))


@pytest.mark.parametrize("frames", [6, 66, 1206])
@pytest.mark.parametrize(
    "shape", [NetworkShape(23, 10, 50, taps=3, summaries=2), NetworkShape(4, 3, 8, slow=2)]
)
def test_a_packed_network_gives_the_plain_ones_features(shape, frames):
    torch.manual_seed(0)
    network = FrameNetwork(shape).requires_grad_(False)
    network.norm.weight.uniform_(0.5, 2)
    network.norm.bias.normal_()
    inputs = 3 * torch.randn(frames, shape.inputs) - torch.linspace(0, 2, frames)[:, None]
    for gains in ([], [2 * torch.rand(count) for count in network.channels]):
        wanted = network(inputs[None], scale=scale_channels(gains))[0]
        found = torch.from_numpy(PackedNetwork(network)(inputs.numpy(), gains))
        torch.testing.assert_close(found, wanted, atol=5e-3, rtol=0)
