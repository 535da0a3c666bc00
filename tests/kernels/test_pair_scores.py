import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

from cubins import ARCHITECTURES, assert_fit_for_gpus, compile_launches, recorded_launches
from pair_oracles import LETTERS, loop_score, random_strings, speechlike_weights
from sanitiser import sanitised
from segscore.errors import InputError
from segscore.kernels.pair_scores import EditWeights, numba_backend, numba_pairs, pair_scores
from segscore.kernels.pair_scores.operands import Words, split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.settings.runtime import Runtime

WEIGHTS = speechlike_weights()
TORCH, NUMBA = (Runtime(device="cpu", backend=name, threads=1) for name in ("torch", "numba"))
both_reductions = pytest.mark.parametrize("reduce", ["sum", "best"])


@pytest.fixture(params=["torch", "numba", "triton"])
def runtime(request, triton_device):
    device = "cpu" if request.param == "numba" else str(triton_device)
    return Runtime(device=device, backend=request.param, threads=1)


def scores(queries, targets, runtime, reduce="sum", weights=WEIGHTS):
    where = {"device": runtime.device, "backend": runtime.backend, "threads": runtime.threads}
    found = pair_scores(queries, targets, LETTERS, weights, reduce=reduce, **where)
    return found.cpu().numpy()


def alignments(a, b):
    """The weight of every alignment, one by one."""
    if not a and not b:
        yield 0.0
    if a and b:
        yield from (WEIGHTS.substitution[a[0], b[0]] + rest for rest in alignments(a[1:], b[1:]))
    if a:
        yield from (WEIGHTS.deletion[a[0]] + rest for rest in alignments(a[1:], b))
    if b:
        yield from (WEIGHTS.insertion[b[0]] + rest for rest in alignments(a, b[1:]))


def table_of(words, runtime, form="distance", summed=True, weights=WEIGHTS):
    packed = Words.pack(words, LETTERS, {})
    return PairTable(packed, packed, weights, summed=summed, form=form, runtime=runtime)


def random_words(count, longest, seed):
    strings = iter(random_strings(3 * count, longest, seed, shortest=1))
    sizes = np.random.default_rng(seed).choice([1, 1, 1, 2, 3], count)
    return [[next(strings) for _ in range(size)] for size in sizes]


@both_reductions
def test_torch_pair_scores_equal_the_enumeration_of_alignments(reduce):
    strings = random_strings(12, 4, seed=1)
    numbered = [[LETTERS.index(letter) for letter in text] for text in strings]
    combine = np.logaddexp.reduce if reduce == "sum" else max
    expected = [[combine(np.fromiter(alignments(a, b), float)) for b in numbered] for a in numbered]
    np.testing.assert_allclose(scores(strings, strings, TORCH, reduce), expected, atol=1e-5)


@both_reductions
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (33, 63), (150, 131)])
def test_numba_pair_scores_match_torch_at_awkward_sizes(reduce, rows, columns):
    queries, targets = random_strings(rows, 15, seed=2), random_strings(columns, 9, seed=3)
    expected = scores(queries, targets, TORCH, reduce)
    np.testing.assert_allclose(scores(queries, targets, NUMBA, reduce), expected, atol=1e-4)


@both_reductions
def test_triton_pair_scores_match_torch_on_ragged_strings(reduce, triton_device):
    queries, targets = ["", "a", "gfed", "abcde", "badcafe" * 2], random_strings(131, 6, seed=3)
    with sanitised():
        found = scores(
            queries, targets, Runtime(device=str(triton_device), backend="triton"), reduce
        )
    np.testing.assert_allclose(found, scores(queries, targets, TORCH, reduce), atol=1e-4)


@pytest.mark.parametrize("deletable", [True, False])
def test_chosen_words_score_as_their_best_strings_do_in_a_table(deletable):
    deletion = np.where((np.arange(len(LETTERS)) > 0) | deletable, WEIGHTS.deletion, -np.inf)
    weights = EditWeights(WEIGHTS.substitution, deletion, WEIGHTS.insertion)
    long = random_strings(1, 70, seed=4, shortest=70)[0]
    words, heard = [*random_words(20, 9, seed=1), [long]], ["", "abc", long]
    walk, chosen = numba_pairs.recursion(weights, summed=True), np.array([20, 3, 0, 11, 7, 8])
    spoken = numba_pairs.side(Words.pack(words, LETTERS, {}), walk, spoken=True)
    strings = numba_pairs.side(Words.pack(([h] for h in heard), LETTERS, {}), walk, spoken=False)
    columns, found = (np.empty(71, np.float32), np.empty(71)), np.empty((3, 6), np.float32)
    for number, out in enumerate(found):
        numba_pairs.word_scores(spoken, chosen, strings, number, walk, columns, out)
    expected = [scores(words[k], heard, TORCH, weights=weights).max(0) for k in chosen]
    np.testing.assert_allclose(found.T, expected, rtol=1e-5, atol=1e-4)


@both_reductions
def test_long_words_match_a_float64_loop(runtime, reduce):
    long = random_strings(1, 70, seed=4, shortest=70)[0]
    queries = [long[:28], long]
    targets = [long[:28], long[:14] + long[:28], "ab", long[:33], long[:40], long[:36] + "aa"]
    if runtime.backend == "triton":  # the interpreter takes a millisecond for each operation
        queries, targets = [long[:20]], [long[:20], long[3:17], "ab"]
    expected = [[loop_score(a, b, WEIGHTS, reduce) for b in targets] for a in queries]
    found = scores(queries, targets, runtime, reduce)
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=1e-4)


@both_reductions
def test_forbidden_edits_give_minus_infinity_and_never_nan(runtime, reduce):
    substitution = np.where(np.eye(7, k=1), -np.inf, WEIGHTS.substitution)
    weights = EditWeights(substitution, np.full(7, -np.inf), WEIGHTS.insertion)
    strings = ["", "a", "b", "abc"]
    expected = [[loop_score(a, b, weights, reduce) for b in strings] for a in strings]
    found = scores(strings, strings, runtime, reduce, weights)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_best_alignment_at_unit_cost_is_rapidfuzz_s_edit_distance():
    queries, targets = random_strings(70, 45, seed=5), random_strings(5000, 12, seed=6)
    expected = cdist(queries, targets, scorer=Levenshtein.distance)
    assert np.array_equal(-scores(queries, targets, NUMBA, "best", None), expected)


def test_empty_lists_give_empty_tables(runtime):
    assert scores([], ["a"], runtime).shape == (0, 1)
    assert scores(["a"], [], runtime).shape == (1, 0)
    assert scores([""], [""], runtime) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("form", ["distance", "symmetric"])
def test_a_distance_is_the_least_over_pronunciations(runtime, form):
    words = [["abc", "abd"], ["abd"], ["g", "gg", "fg"], ["cab"]]

    def directed(a, b):
        return min(abs(loop_score(p, p, WEIGHTS) - loop_score(p, q, WEIGHTS)) for p in a for q in b)

    expected = np.array([[directed(a, b) for b in words] for a in words])
    expected = (expected + expected.T) / 2 if form == "symmetric" else expected
    found = table_of(words, runtime, form).rows(np.arange(4)).cpu().numpy()
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("summed", [True, False])
def test_distances_keep_their_bits_however_the_work_is_divided(summed, monkeypatch):
    words, everything = random_words(200, 22, seed=7), np.arange(200)
    whole = table_of(words, NUMBA, summed=summed).rows(everything).numpy()
    monkeypatch.setattr(numba_backend, "TILE", (37, 101))
    threaded = Runtime(device="cpu", threads=3)
    some = np.random.default_rng(0).permutation(200)[:40]
    assert np.array_equal(table_of(words, threaded, summed=summed).rows(some), whole[some])
    symmetric = table_of(words, threaded, "symmetric", summed).rows(everything)
    assert np.array_equal(symmetric, (whole + whole.T) / 2)
    np.testing.assert_allclose(
        table_of(words, TORCH, summed=summed).rows(some[:5]), whole[some[:5]], atol=2e-4
    )


@pytest.mark.parametrize("count", [1, 7, 70])
def test_nearest_columns_break_ties_by_number_and_skip_their_own_group(runtime, count, monkeypatch):
    module = f"segscore.kernels.pair_scores.{runtime.backend}_backend"
    monkeypatch.setattr(f"{module}.TILE", (2, 41))
    strings = random_strings(60, 3, seed=8)
    rows, groups = np.array([0, 59, 5]), np.arange(60) // 3
    table = table_of(zip(strings), runtime, summed=False, weights=EditWeights.unit(7))
    with sanitised():
        columns, distances = split_keys(table.nearest(rows, count, groups[rows], groups))
    for place, row in enumerate(rows):
        others = np.flatnonzero(groups != groups[row])
        ranked = sorted((Levenshtein.distance(strings[row], strings[j]), j) for j in others)
        expected = (ranked + [(np.inf, -1)] * count)[:count]
        assert list(zip(distances[place], columns[place], strict=True)) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair_scores(["az"], ["a"], LETTERS), "'z' has no edit weights"),
        (lambda: pair_scores(["a"], ["a"], "ab", WEIGHTS), r"2 symbols.*\[7, 7\]"),
        (lambda: pair_scores(["a"], ["a"], "aa"), "only once"),
        (lambda: pair_scores(["a"], ["a"], "a", reduce="max"), "not one of sum, best"),
        (lambda: EditWeights([[np.nan]], [0], [0]), "NaN"),
        (lambda: EditWeights([[0, 0]], [0], [0]), "shapes"),
    ],
)
def test_unusable_pair_score_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_pair_kernels_compile_for_gpus_without_spills(triton_device):
    runtime = Runtime(device=str(triton_device), backend="triton")
    words = [["a" * length] for length in (3, 7, 11, 15, 28)]
    gapless = EditWeights(WEIGHTS.substitution, np.full(7, -np.inf), WEIGHTS.insertion)
    with recorded_launches(run=False) as launches:
        for summed in (True, False):
            table_of(words, runtime, summed=summed).rows(np.arange(5))
        table_of(words, runtime, weights=gapless).rows(np.array([4]))
        for count in (20, 1000):
            table_of(words, runtime).nearest(np.array([1]), count, np.array([1]), np.arange(5))
    cubins = compile_launches(launches)
    assert_fit_for_gpus(cubins)
    assert len(cubins) == len(ARCHITECTURES) * (3 + 2)
