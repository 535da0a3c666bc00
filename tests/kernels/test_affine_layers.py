import itertools

import numpy as np
import pytest

from segscore.kernels.affine_layers import affine_layers


def network(sizes, random):
    pairs = itertools.pairwise(sizes)
    return [(random.normal(size=(k + 1, n)) / k**0.5).astype(np.float32) for k, n in pairs]


@pytest.mark.parametrize("count", [0, 1, 7, 247])
@pytest.mark.parametrize("sizes", [(1, 1), (5, 33, 3), (195, 64, 70, 40)])
def test_layers_match_plain_products_at_awkward_sizes(sizes, count):
    random = np.random.default_rng(0)
    rows, layers = random.normal(size=(count, sizes[0])).astype(np.float32), network(sizes, random)
    expected = rows.astype(float)
    for number, layer in enumerate(layers):
        expected = (expected.clip(0) if number else expected) @ layer[:-1] + layer[-1]
    np.testing.assert_allclose(affine_layers(rows, layers), expected, atol=1e-5)


def test_a_row_has_the_same_bits_alone_as_among_others():
    random = np.random.default_rng(0)
    rows, layers = random.normal(size=(20, 9)).astype(np.float32), network((9, 50, 4), random)
    assert np.array_equal(affine_layers(rows, layers)[13:14], affine_layers(rows[13:14], layers))
