import csv
import dataclasses
import gc
import random
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.numpy
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist
from weighted_levenshtein import lev

import segscore
from pair_oracles import LETTERS, loop_score, random_strings
from segscore import InputError, load_distances, word_classes, word_distances
from segscore.cli import run as command_line
from segscore.distance import rows as distance_rows
from segscore.distance.matrix_files import MatrixRows
from segscore.distance.sources import train_sources
from segscore.kernels.pair_scores import EditWeights
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.lexicons.lexicon import Lexicon, Pronunciation

SAVED = Path(__file__).parents[1] / "fixtures" / "distance-v1"
STRINGS = random_strings(600, 9, seed=1, shortest=1)


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def lexicon(write):
    return write("words", "".join(f"w{i} {' '.join(s)}\n" for i, s in enumerate(STRINGS)))


def matrix(*inputs, **keys):
    return load_distances(word_distances(*inputs, threads=1, **keys)).matrix()


def weights_of(sources):
    return EditWeights(*map(np.log, (sources.substitution, sources.deletion, sources.insertion)))


def results(folder):
    skipped = ("config.yaml", "metrics.json", ".segscore")
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name not in skipped}


def test_edit_distance_equals_rapidfuzz(lexicon):
    expected = cdist(STRINGS, STRINGS, scorer=Levenshtein.distance)
    assert np.array_equal(matrix(lexicon=lexicon), expected)


def test_the_user_s_costs_give_weighted_levenshtein_s_distances(lexicon, write):
    table = np.random.default_rng(0).uniform(0.5, 1, (128, 128)).round(3)
    names = [*LETTERS, "-"]
    rows = [[a, *(str(table[ord(a), ord(b)] * (a != b)) for b in names)] for a in names]
    costs = write("costs.csv", "\n".join(map(",".join, [["", *names], *rows])))
    gaps = table[ord("-")].copy(), table[:, ord("-")].copy()
    expected = [[lev(a, b, *gaps, table) for b in STRINGS] for a in STRINGS[:40]]
    np.testing.assert_allclose(matrix(lexicon=lexicon, costs=costs)[:40], expected, atol=1e-5)


def test_stress_counts_unless_the_costs_or_the_user_ignore_it(write):
    lexicon = write("words", "a AH0 T\nb AH1 T\nc IY1 T\n")
    assert matrix(lexicon=lexicon)[0].tolist() == [0, 1, 1]
    assert matrix(lexicon=lexicon, stress=False)[0].tolist() == [0, 0, 1]
    assert matrix(lexicon=lexicon, costs=write("costs", "ah iy 0.5"))[0].tolist() == [0, 0, 0.5]
    with pytest.raises(InputError, match="names none of the lexicon's phones"):
        matrix(lexicon=lexicon, costs=write("costs", "x y 0.5"))


def test_pinyin_needs_no_model(write):
    lexicon = write("words", "妈 ma1\n马 mǎ\n八 ba1\n")
    assert matrix(lexicon=lexicon, units="pinyin")[0].tolist() == [0, 0, 1]


def test_phonemic_distance_is_equation_11_over_the_nearest_pronunciations(demo_model, write):
    model = segscore.load_model(demo_model)
    a, b, c, d = model.phones[:4]
    said = {"one": [[a, b, c], [a, d]], "same": [[a, d]], "long": [[b, c, d, a] * 8], "c": [[c]]}
    lines = [f"{word} {'1 '.join(way)}0" for word, ways in said.items() for way in ways]
    lexicon = write("words", "\n".join([*lines, f"odd {a} QQ"]))
    run = word_distances(demo_model, lexicon)

    def z(spoken, heard):
        return loop_score(spoken, heard, weights_of(model.sources), "sum", model.sources.symbols)

    ways = said.values()
    expected = [[min(abs(z(p, p) - z(p, q)) for p in k for q in j) for j in ways] for k in ways]
    found = load_distances(run)
    np.testing.assert_allclose(found.matrix(), expected, atol=1e-3)
    assert found.words == list(said) and found.matrix()[0, 1] == found.matrix()[1, 0] == 0
    assert (run.out / "unusable_words.tsv").read_text() == "word\tmissing_units\nodd\tQQ\n"
    both = matrix(model, lexicon, symmetric=True)
    assert np.array_equal(both, both.T)
    np.testing.assert_allclose(both, (found.matrix() + found.matrix().T) / 2, atol=1e-4)


def test_a_thousand_learnt_units_in_long_words(demo_model):
    model, rng = segscore.load_model(demo_model), random.Random(0)
    units = [f"u{number}" for number in range(1000)]
    strings = [tuple(rng.choices(units, k=length)) for length in (1, 20, 36, 48, 130)]
    lexicon = Lexicon({str(len(string)): (Pronunciation(string),) for string in strings})
    sources = train_sources(zip(strings, strings, strict=True), units)
    found = matrix(dataclasses.replace(model, lexicon=lexicon, sources=sources))
    weights = weights_of(sources)
    z = np.array([[loop_score(a, b, weights, "sum", units) for b in strings] for a in strings])
    np.testing.assert_allclose(found, abs(z.diagonal()[:, None] - z), rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("top", [1, 7, 10**12])
def test_neighbours_are_the_least_of_each_row_without_the_word_itself(write, top):
    lexicon = write("words", "".join(f"={i} {' '.join(s)}\n" for i, s in enumerate(STRINGS[:90])))
    expected = [
        (f"={i}", f"={j}", row[j])
        for i, row in enumerate(matrix(lexicon=lexicon))
        for j in [j for j in np.argsort(row, kind="stable") if j != i][:top]
    ]
    neighbours = load_distances(word_distances(lexicon=lexicon, top=top)).neighbours()
    gc.collect()
    assert list(neighbours) == expected


def test_a_second_list_gives_the_rows(write):
    lexicon = write("words", "cat K AE T\ncap K AE P\ndog D AO G\n")
    run = word_distances(lexicon=lexicon, queries=write("new", "zog Z AO G\n"))
    assert load_distances(run).queries == ["zog"]
    assert load_distances(run).matrix().tolist() == [[3, 3, 1]]
    run = word_distances(lexicon=lexicon, queries=write("old", "Cap\n"), top=2)
    assert list(load_distances(run).neighbours()) == [("cap", "cap", 0), ("cap", "cat", 1)]
    with pytest.raises(InputError, match="list:2: no usable pronunciation of 'cow'"):
        word_distances(lexicon=lexicon, queries=write("list", "cat\ncow\n"))


def test_a_bare_word_list_is_pronounced_by_the_model(demo_model, write):
    whole = load_distances(word_distances(demo_model))
    some = write("some", "\n".join(word.upper() for word in whole.words[:3]))
    found = matrix(demo_model, some, queries=write("other", whole.words[5]))
    assert np.array_equal(found, whole.matrix()[5:6, :3])


def test_a_matrix_too_large_for_the_disk_is_refused_at_once(lexicon, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match=r"600 by 600 matrix needs 1\.44 MB.*top=20"):
        word_distances(lexicon=lexicon, out=tmp_path / "out")
    with pytest.raises(InputError, match="smaller top"):
        word_distances(lexicon=lexicon, top=500, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert word_distances(lexicon=lexicon, top=20, out=tmp_path / "out").status == 0


@pytest.mark.parametrize(
    ("job", "step", "keys"),
    [
        (word_distances, (MatrixRows, "write"), {}),
        (word_distances, (PairTable, "nearest"), {"top": 3}),
        (word_classes, (PairTable, "nearest"), {}),
    ],
)
def test_an_interrupted_job_goes_on_to_the_same_files(
    job, step, keys, lexicon, tmp_path, monkeypatch
):
    original, calls = getattr(*step), []

    def failing(*arguments):
        calls.append(None)
        if len(calls) == fatal:
            raise OSError("the disk is full")
        return original(*arguments)

    monkeypatch.setattr(*step, failing)
    fatal = 0
    whole = job(lexicon=lexicon, threads=1, **keys)
    needed, fatal = len(calls), len(calls) + 3
    with pytest.raises(OSError, match="full"):
        job(lexicon=lexicon, out=tmp_path / "out", **keys)
    assert not results(tmp_path / "out")
    job(lexicon=lexicon, out=tmp_path / "out", threads=2, **keys)
    assert results(tmp_path / "out") == results(whole.out)
    assert len(calls) == 2 * needed + 1


def test_shards_merge_into_the_same_matrix(lexicon):
    whole, sharded = (word_distances(lexicon=lexicon, shards=n, threads=2) for n in (1, 2))
    assert results(sharded.out) == results(whole.out)


def test_an_edited_input_is_never_served_stale(lexicon, write, tmp_path):
    keys = {"lexicon": lexicon, "costs": write("costs", "a b 0.5"), "out": tmp_path / "out"}
    word_distances(top=1, **keys)
    write("costs", "a b 0.25")
    with pytest.raises(InputError, match="the contents of costs differ"):
        word_distances(top=1, **keys)


def test_a_sweep_tries_methods(demo_model, tmp_path):
    line = ["distance", "-m", "method=phonemic,edit", f"model={demo_model}", f"out={tmp_path}/s"]
    assert command_line(line) == 0
    with open(tmp_path / "s" / "summary.csv") as file:
        rows = {row["method"]: row["point"] for row in csv.DictReader(file)}
    phonemic, edit = (
        np.load(tmp_path / "s" / rows[m] / "matrix.npy") for m in ("phonemic", "edit")
    )
    assert (edit == edit.round()).all() and (phonemic != phonemic.round()).any()


@pytest.mark.parametrize("keys", [{}, {"top": 3, "symmetric": True}])
def test_a_gpu_gives_the_same_distances(gpu, write, keys, monkeypatch):
    monkeypatch.setattr(distance_rows, "_LEAST_ROWS", 4)
    lexicon = write("words", "".join(f"w{i} {' '.join(s)}\n" for i, s in enumerate(STRINGS[:9])))
    on_cpu = word_distances(lexicon=lexicon, device="cpu", **keys)
    on_gpu = word_distances(lexicon=lexicon, device=str(gpu), backend="torch", **keys)
    assert results(on_gpu.out) == results(on_cpu.out)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs model= or lexicon="),
        ({"lexicon": "x", "method": "phonemic"}, "method=phonemic needs model="),
        ({"model": "x", "method": "acoustic"}, "needs corpus="),
        ({"model": "x", "corpus": "y", "queries": "z"}, "takes no queries="),
        ({"lexicon": "x", "top": 0}, "too small"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        word_distances(**keys)


def test_a_run_saved_in_format_1_still_opens(tmp_path):
    saved = load_distances(SAVED)
    assert saved.words == ["bat", "cat", "kat", "cats", "dog", "log"]
    assert saved.matrix()[1].tolist() == [0.5, 0, 0, 1, 3, 3]
    shutil.copytree(SAVED, tmp_path / "bare", ignore=shutil.ignore_patterns("matrix.npy"))
    for folder in SAVED, tmp_path / "bare":  # from the matrix, then from the pronunciations
        assert word_classes(folder).metrics["tree_weight"] == 0 + 0.75 + 1 + 1 + 3
    assert "kat" in segscore.make_report(SAVED, out=tmp_path / "page").read_text("utf-8")


def test_a_newer_or_damaged_run_is_refused(tmp_path):
    path = shutil.copytree(SAVED, tmp_path / "run") / "measure.safetensors"
    data = path.read_bytes()
    with safetensors.safe_open(path, "np") as file:
        header = file.metadata()
    arrays = safetensors.numpy.load(data)
    for changed, message in (
        (data.replace(b'version\\": 1', b'version\\": 2'), "Upgrade segscore"),
        (data[:-9], "damaged"),
        (safetensors.numpy.save({**arrays, "symbols": arrays["symbols"] + 9}, header), "damaged"),
        (safetensors.numpy.save({**arrays, "starts": arrays["starts"] * 2}, header), "damaged"),
    ):
        path.write_bytes(changed)
        with pytest.raises(InputError, match=message):
            load_distances(path.parent)
