import numpy as np
import pytest

from segscore.distance.sources import train_sources
from segscore.errors import InputError
from segscore.models.sources import PhonemicSources

SYMBOLS = ("a", "b", "c", "d")


def garbled(rng, spoken):
    """10% insertions; then 10% deletions; and `a` is heard as `b` 30% of the time."""
    heard = []
    for phone in [*spoken, None]:
        while rng.random() < 0.1:
            heard.append("d")
        if phone and rng.random() >= 0.1:
            heard.append("b" if phone == "a" and rng.random() < 0.3 else phone)
    return heard


@pytest.mark.parametrize(("count", "length"), [(600, 8), (8, 600)])
def test_baum_welch_recovers_the_channel_that_made_the_data(count, length):
    rng = np.random.default_rng(0)
    spoken = [list(rng.choice(SYMBOLS, length)) for _ in range(count)]
    sources = train_sources([(phones, garbled(rng, phones)) for phones in spoken], SYMBOLS)
    assert sources.insertion == pytest.approx([0, 0, 0, 0.1], abs=0.025)
    assert sources.deletion == pytest.approx([0.09] * 4, abs=0.035)
    assert sources.substitution[0] == pytest.approx([0.81 * 0.7, 0.81 * 0.3, 0, 0], abs=0.04)


@pytest.mark.parametrize("pairs", [[], [("ab", "ab")], [("", "ab"), ("a", ""), ("a", "b" * 300)]])
def test_sources_are_positive_distributions_whatever_was_seen(pairs):
    sources = train_sources(pairs, SYMBOLS)
    totals = sources.substitution.sum(1) + sources.deletion + sources.insertion.sum()
    assert totals == pytest.approx(1)
    assert min(array.min() for array in sources.arrays().values()) > 0
    assert sources.substitution[3].argmax() == 3


def test_stored_sources_of_the_wrong_shape_are_refused():
    arrays = train_sources([], SYMBOLS).arrays()
    assert PhonemicSources.from_arrays(SYMBOLS, arrays).symbols == SYMBOLS
    with pytest.raises(InputError, match="3 phones need"):
        PhonemicSources.from_arrays(SYMBOLS[:3], arrays)
