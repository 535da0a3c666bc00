"""The searches that prune give the keys that scoring every pair gives, to the last bit."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pair_oracles import LETTERS, random_strings, speechlike_weights
from segscore.kernels.pair_scores import EditWeights, numba_search, skipping, torch_backend
from segscore.kernels.pair_scores.operands import Words, split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.settings.runtime import Runtime

NUMBA, TORCH = (Runtime(device="cpu", backend=name, threads=1) for name in ("numba", "torch"))
KINDS = ("speech", "confused", "unit", "ties", "forbidden", "spread")
cases = given(
    seed=st.integers(0, 9999),
    kind=st.sampled_from(KINDS),
    form=st.sampled_from(["distance", "symmetric"]),
    longest=st.sampled_from([3, 7, 12, 22]),
    count=st.sampled_from([1, 5, 20]),
    cut=st.booleans(),
    penalty=st.sampled_from([0, 0, 3, 200]),
)


def weights_of(kind, rng):
    """The weights, and whether they are summed."""
    if kind == "speech":
        return speechlike_weights(seed=rng.integers(99)), True
    if kind == "confused":  # another word is often likelier than the word itself
        table = np.log(rng.uniform(0.02, 0.2, (8, 8)))
        return EditWeights(table[:7, :7], table[:7, 7] - 2.5, table[7, :7] - 1), True
    costs = {
        "unit": np.ones((8, 8)),
        "ties": rng.choice([0, 0.1, 0.2, 0.3, 0.7, 1], (8, 8)),
        "forbidden": rng.choice([0.5, 1, np.inf, 1e30], (8, 8)),
        "spread": 10 ** rng.uniform(-6, 6, (8, 8)),
    }[kind] * -1
    np.fill_diagonal(costs, 0)
    return EditWeights(costs[:7, :7], costs[:7, 7], costs[7, :7]), False


def related_words(count, longest, rng):
    """Strings are a few edits from earlier ones, and some words have several."""
    strings = random_strings(count // 8, longest, rng.integers(99), shortest=1)
    while len(strings) < 3 * count:
        text = strings[rng.integers(len(strings))]
        start = rng.integers(len(text) + 1)
        added = "".join(rng.choice(list(LETTERS), rng.integers(3)))
        strings.append(text[:start] + added + text[start + rng.integers(3) :] or "a")
    sizes = rng.choice([1, 1, 1, 2, 3], count)
    return Words.pack((strings[i::count][:n] for i, n in enumerate(sizes)), LETTERS, {})


def assert_equals_all_pairs(table, rows, count, groups, cut):
    """Gives the search's work."""
    matrix = table.rows(rows).cpu().numpy()
    within = float(np.sort(matrix[0])[len(groups) // 10]) if cut else None  # a tie with it is out
    columns, distances = split_keys(table.nearest(rows, count, groups[rows], groups, within))
    for place, row in enumerate(matrix):
        allowed = (groups != groups[rows[place]]) & (within is None or row < within)
        expected = [j for j in np.argsort(row, kind="stable") if allowed[j]][:count]
        assert columns[place].tolist() == expected + [-1] * (count - len(expected))
        assert np.array_equal(distances[place, : len(expected)], row[expected])
    return table.prune(rows, count, groups[rows], groups, within)[1]


def random_case(seed, kind, form, longest, size, runtime, penalty=0):
    rng = np.random.default_rng(seed)
    (weights, summed), words = weights_of(kind, rng), related_words(size, longest, rng)
    penalties = np.float32(penalty * rng.random(size)) if penalty else None
    keys = {"summed": summed, "form": form, "runtime": runtime, "penalties": penalties}
    table = PairTable(words, words, weights, **keys)
    return table, rng.permutation(size), np.arange(size) // rng.choice([1, 1, 7])


@settings(max_examples=120, phases=[Phase.generate])
@cases
def test_the_trie_search_equals_all_pairs(seed, kind, form, longest, count, cut, penalty):
    table, rows, groups = random_case(seed, kind, form, longest, 160, NUMBA, penalty)
    work = assert_equals_all_pairs(table, rows[:40], count, groups, cut)
    assert kind == "confused" or (work > 0).all()  # or the tiles would have been tested instead


@pytest.mark.parametrize(
    ("longest", "count", "group", "cut"),
    [(3, 5, 1, False), (7, 20, 7, False), (12, 64, 1, False), (45, 9, 200, True)],
)
def test_the_walk_in_bits_equals_all_pairs(longest, count, group, cut):
    """Several planes of queries, with ties, words of several strings, and long prefixes."""
    words, rows = related_words(600, longest, np.random.default_rng(longest)), np.arange(600)
    keys = {"summed": False, "form": "distance", "runtime": Runtime(device="cpu", threads=2)}
    table = PairTable(words, words, EditWeights.unit(7), **keys)
    assert_equals_all_pairs(table, rows[::-1].copy(), count, rows // group, cut)
    assert "_levenshtein" in table._layouts


def test_the_walk_in_bits_looks_farther_than_the_last_one_had_to():
    words, rows = related_words(600, 7, np.random.default_rng(1)), np.arange(600)
    table = PairTable(
        words, words, EditWeights.unit(7), summed=False, form="distance", runtime=NUMBA
    )
    for count in 5, 60, 5:
        assert_equals_all_pairs(table, rows, count, rows, False)


def test_the_walk_in_bits_takes_few_targets_and_a_word_with_more_strings_than_a_plane():
    strings = random_strings(700, 6, seed=2, shortest=1)
    queries = Words.pack([strings[:600], *zip(strings[600:])], LETTERS, identities := {})
    targets = Words.pack(zip(["ab", "gfe", "ab"]), LETTERS, identities)
    table = PairTable(
        queries, targets, EditWeights.unit(7), summed=False, form="symmetric", runtime=NUMBA
    )
    rows = np.arange(len(queries))
    columns, distances = split_keys(table.nearest(rows, 5, np.full(len(rows), -1), np.arange(3)))
    matrix = table.rows(rows).numpy()
    assert np.array_equal(columns[:, :3], np.argsort(matrix, kind="stable"))
    assert np.array_equal(distances[:, :3], np.sort(matrix)) and (columns[:, 3:] == -1).all()
    assert "_levenshtein" in table._layouts


@settings(max_examples=8, phases=[Phase.generate])
@cases
def test_skipping_tiles_equals_all_pairs(seed, kind, form, longest, count, cut, penalty):
    table, rows, groups = random_case(seed, kind, form, min(longest, 7), 80, TORCH, penalty)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch_backend, "BLOCK", 2)
        patch.setattr(skipping, "_LEAST_BLOCKS", 1)
        assert (assert_equals_all_pairs(table, rows[:12], count, groups, cut) > 0).all()


def test_triton_skips_tiles_to_the_same_neighbours(gpu, monkeypatch):
    monkeypatch.setattr(skipping, "_LEAST_BLOCKS", 0)
    words = Words.pack([["abcdefgab", "ab"], ["ac"], ["ba", "gg"], ["gf"]], LETTERS, {})
    runtime = Runtime(device=str(gpu), backend="triton")
    keys = {"summed": True, "form": "symmetric"}
    tables = [
        PairTable(words, words, speechlike_weights(), **keys, runtime=r) for r in (runtime, NUMBA)
    ]
    rows, groups = np.array([0]), np.arange(4)
    (found, work), (expected, _) = (table.prune(rows, 2, rows, groups) for table in tables)
    found, expected = split_keys(found), split_keys(np.sort(expected))
    assert work > 0 and np.array_equal(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)


@pytest.mark.parametrize(("runtime", "share"), [(NUMBA, 0.1), (TORCH, 0.25)])
def test_most_of_the_work_is_saved(runtime, share, monkeypatch):
    monkeypatch.setattr(torch_backend, "BLOCK", 16)
    strings = random_strings(8000, 7, seed=1, shortest=5)
    words, groups = Words.pack(zip(strings), LETTERS, {}), np.arange(8000)
    table = PairTable(
        words, words, speechlike_weights(), summed=True, form="distance", runtime=runtime
    )
    whole = len({s[:end] for s in strings for end in range(8)}) if runtime is NUMBA else 8000 / 16
    work = table.prune(groups[:10], 5, groups[:10], groups)[1]
    assert work.min() > 0 and work.mean() < share * whole


@pytest.mark.parametrize("runtime", [NUMBA, TORCH])
def test_a_penalty_is_added_to_its_column(runtime):
    words, penalties = Words.pack(zip(["ab", "ac", "d"]), LETTERS, {}), np.float32([0.5, 0, 7])
    keys = {"summed": False, "form": "symmetric", "runtime": runtime, "penalties": penalties}
    matrix = PairTable(words, words, EditWeights.unit(7), **keys).rows(np.arange(3))
    assert matrix.tolist() == [[0.5, 1, 9], [1.5, 0, 9], [2.5, 2, 7]]


def test_rows_that_the_search_gives_up_are_scored_against_every_word(monkeypatch):
    monkeypatch.setattr(numba_search, "_LEAST_PATIENCE", 1)
    table, rows, groups = random_case(0, "speech", "distance", 12, 300, NUMBA)
    work = assert_equals_all_pairs(table, rows, 3, groups, cut=False)
    assert (work < 0).any() and (work > 0).any()


@pytest.mark.parametrize("form", ["distance", "symmetric"])
def test_words_too_long_for_float32_or_for_the_search(form):
    long = random_strings(1, 300, seed=4, shortest=300)[0]
    said = [
        [long[:n], long[1:n], long[:5]][: 1 + n % 3] for n in (20, 21, 22, 40, 41, 99, 102, 300)
    ]
    words, every = Words.pack(said, LETTERS, {}), np.arange(8)
    table = PairTable(words, words, speechlike_weights(), summed=True, form=form, runtime=NUMBA)
    work = assert_equals_all_pairs(table, every, 7, every, cut=False)
    assert work[0] > 0 > work[-1]


def test_weights_without_a_bound_are_scored_against_every_word():
    words = related_words(50, 5, np.random.default_rng(0))
    weights = EditWeights(np.eye(7) - 2, np.full(7, -1), np.full(7, -1))  # a match is not free
    table = PairTable(words, words, weights, summed=False, form="distance", runtime=NUMBA)
    assert (assert_equals_all_pairs(table, np.arange(50), 3, np.arange(50), cut=False) < 0).all()
