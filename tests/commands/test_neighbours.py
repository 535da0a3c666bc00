"""`top` and `within`, and the index: each gives what the matrix holds."""

import functools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import segscore
from pair_oracles import random_strings
from segscore import InputError, load_distances, word_classes, word_distances, word_index
from segscore.distance import neighbours
from segscore.kernels.pair_scores.tiles import PairTable

HALF_DONE = Path(__file__).parents[1] / "fixtures" / "interrupted-distances-v1"


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture(params=["phonemic", "costs", "lm", "similarity"])
def keys(request, demo_model, write):
    """Of 150 words, some with two pronunciations."""
    phones = segscore.load_model(demo_model).phones
    strings = enumerate(random_strings(190, 5, seed=3, shortest=1))
    lines = (f"w{i % 150} {' '.join(phones[ord(c) % 7] for c in s)}\n" for i, s in strings)
    lexicon = write("words", "".join(lines))
    if request.param == "phonemic":
        return {"model": demo_model, "lexicon": lexicon}
    if request.param == "similarity":
        return {"model": demo_model, "lexicon": lexicon, "spelling": 0.25}
    if request.param == "lm":
        unigrams = "".join(f"{-1 - i % 17 / 4} w{i}\n" for i in range(140))
        lm = write("lm", f"\\data\\\nngram 1=140\n\n\\1-grams:\n{unigrams}\n\\end\\\n")
        return {"model": demo_model, "lexicon": lexicon, "lm": lm}
    a, b, c = phones[:3]
    return {"lexicon": lexicon, "costs": write("costs", f"{a} {b} 0.3\n{c} - 0.7\n- {a} inf\n")}


def from_matrix(keys, top, within):
    found = load_distances(word_distances(**keys))
    return [
        (word, found.words[j], float(row[j]))
        for word, row in zip(found.queries, found.matrix(), strict=True)
        for j in [
            j for j in np.argsort(row, kind="stable") if found.words[j] != word and row[j] < within
        ][:top]
    ]


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_list_and_an_index_hold_the_matrix_s_nearest(keys, symmetric, monkeypatch):
    monkeypatch.setattr(neighbours, "_FIRST_COUNT", 2)
    keys["symmetric"] = symmetric
    index, within = word_index(**keys), from_matrix(keys, 30, np.inf)[29][2]
    for top, limit in (None, within), (3, within), (3, None), (None, np.inf):
        expected = from_matrix(keys, top, limit or np.inf)
        text = (run := word_distances(**keys, top=top, within=limit)).out / "neighbours.tsv"
        written = [line.split("\t")[:3] for line in text.read_text().splitlines()[1:]]
        assert written == [[a, b, f"{d:.7g}"] for a, b, d in expected]
        assert run.metrics["table"] == "neighbours.tsv"
        with ThreadPoolExecutor(2) as pool:
            ask = functools.partial(index.nearest, top=top, within=limit, itself=False)
            found = pool.map(ask, index.words)
        pairs = zip(index.words, found, strict=True)
        assert [(word, *each) for word, near in pairs for each in near] == expected


def test_within_leaves_out_a_pair_at_that_very_distance(write):
    keys = {"lexicon": write("words", "a P\nb B\nc K\n"), "costs": write("costs", "P B 0.7")}
    assert not list(load_distances(run := word_distances(**keys, within=0.7)).neighbours())
    assert "words" in segscore.make_report(run).read_text("utf-8")
    assert list(load_distances(word_distances(**keys, within=1)).neighbours()) == [("a", "b", 0.7)]
    for within in 0, -1:
        with pytest.raises(InputError, match="would list nothing"):
            word_distances(**keys, within=within)


def test_distances_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    edges = [0, 1e-4, 1.00001e-4, 1e-45, 0.5, 0.99999994, 9.9999995, 100, 999999.94, 1000000.5]
    edges += [1000001.5, 9999999, 1e7, 3e38, 1.0000005, 0.001]
    values = np.float32([*edges, *10 ** rng.uniform(-6, 9, 5000), *rng.integers(0, 9999, 500) / 64])
    cells, zeros = neighbours.Cells.of(["=é", "b"]), np.zeros(len(values), np.int64)
    text = neighbours.lines(neighbours.Pairs(zeros, zeros + 1, values), cells, cells).decode()
    assert text.splitlines() == [f"'=é\tb\t{value:.7g}" for value in values.tolist()]


def test_an_index_takes_words_phrases_and_phones(write):
    lexicon = write("words", "cat K AE1 T\ncap K AE1 P\nnap N AE1 P\ncatnap K AE1 T N AE2 P\n")
    index = word_index(lexicon=lexicon, costs=write("costs", "B P 0.25\nAE1 AE2 0.5\n"))
    assert index.nearest("CAT", 3) == [("cat", 0), ("cap", 1), ("nap", 2)]
    assert index.nearest("cat nap", 1) == [("catnap", 0.5)]
    assert index.nearest(["K", "AE1", "B"], 2) == [("cap", 0.25), ("cat", 1)]
    assert index.nearest(["ZH", "AE1", "P"], None, within=2) == [("cap", 1), ("nap", 1)]
    plain = word_index(lexicon=lexicon, stress=False)
    assert plain.nearest(["K", "AE2", "T"], 1) == [("cat", 0)]
    for query, top, message in (
        ("?!", 1, "no usable pronunciation"),
        ("", 1, "no usable pronunciation"),
        ([], 1, "1 to 256 phones"),
        (["K AE1 T"], 1, "1 to 256 phones"),
        (["K", "AE", "T"], 1, "lacks the phones AE"),
        ("cat", 0, "too small"),
        ("cat", 1.5, "whole number"),
    ):
        with pytest.raises(InputError, match=message):
            index.nearest(query, top)


def test_an_index_answers_as_a_second_list_does(demo_model, write):
    words = list(segscore.load_model(demo_model).lexicon.entries)
    few, phrase = write("few", "\n".join(words[:3])), f"{words[7]} {words[9]}"
    run = word_distances(demo_model, few, queries=write("new", phrase), top=2)
    expected = [(b, pytest.approx(d)) for _, b, d in load_distances(run).neighbours()]
    index = word_index(demo_model, few)
    assert index.nearest(phrase, 2) == expected
    with pytest.raises(InputError, match="lacks the phones QQ"):
        index.nearest(["QQ"])


def test_an_index_guesses_a_new_word_unless_it_is_told_not_to(write):
    said = dict(zip("bdgkmnpt", "BDGKMNPT", strict=True)) | {"a": "AE", "i": "IH", "o": "AA"}
    words = [a + b + c for a in "bdgkmnpt" for b in "aio" for c in "bdgkmnpt" if a + c != "bt"]
    lines = (f"{word} {' '.join(map(said.get, word))}\n" for word in words)
    lexicon = write("words", "".join(lines) + "batt B AE T\n")
    assert word_index(lexicon=lexicon).nearest("bat", 1) == [("batt", 0)]
    with pytest.raises(InputError, match="no usable pronunciation of 'bat'"):
        word_index(lexicon=lexicon, guess=False).nearest("bat")


def test_what_would_fill_the_disk_is_refused_with_its_size(write, tmp_path, monkeypatch):
    lexicon = write("words", "".join(f"w{i} P{i % 40} P{i // 40}\n" for i in range(1000, 1600)))
    free = write("costs", "".join(f"P{i} - 0\n- P{i} 0\n" for i in range(40)))
    many = write("many", "".join(f"w{i} P{i}\n" for i in range(600)))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    out, size = tmp_path / "out", 2 * 600 * 599 * len("w1000\tw1001\t2\n") / 1e6
    for job, keys, message in (
        (word_distances, {"within": 9}, f"359,400 pairs within 9 needs {size:.3g} MB"),
        (word_distances, {"within": 0.5, "costs": free}, "359,400 pairs within 0.5 needs"),
        (word_distances, {"top": 1, "lexicon": many}, r"costs of 600 phones, needs 1\.46 MB"),
        (word_classes, {"top": 500}, r"500 neighbours for 600 words needs 2\.4 MB"),
    ):
        with pytest.raises(InputError, match=message):
            job(**{"lexicon": lexicon, "out": out} | keys)
        assert not out.exists()
    assert word_distances(lexicon=lexicon, within=1.5, out=out).status == 0


@pytest.mark.parametrize(("job", "name"), [(word_distances, "distance"), (word_classes, "classes")])
def test_a_job_that_the_first_release_left_half_done_is_finished(job, name, tmp_path, monkeypatch):
    """The fixture is never edited. It has the first of two pieces."""
    out = Path(shutil.copytree(HALF_DONE / name, tmp_path / "out"))
    (next(out.glob(".segscore/*/work")).parent / "staged").mkdir()  # Git keeps no empty folder
    whole = job(lexicon=HALF_DONE / "words.txt", top=2)
    nearest, asked = PairTable.nearest, []
    monkeypatch.setattr(PairTable, "nearest", lambda *a: asked.append(a[1]) or nearest(*a))
    job(lexicon=HALF_DONE / "words.txt", top=2, out=out)
    assert asked[0].tolist() == list(range(256, 300))
    for path in whole.out.glob("*.tsv"):
        assert (out / path.name).read_bytes() == path.read_bytes()
