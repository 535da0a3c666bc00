import csv
import json

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree

import segscore
from pair_oracles import random_strings
from segscore import InputError, load_distances, word_classes, word_distances
from segscore.distance import rows as distance_rows

GROUPS = """cat K AE T\ncap K AE P\ncan K AE N\ncab K AE B
seven S EH V AH N Z\nheaven HH EH V AH N Z\nleaven L EH V AH N Z\n"""


def rows(run, name):
    with open(run.out / name, encoding="utf-8") as file:
        return list(csv.reader(file, delimiter="\t"))[1:]


@pytest.fixture
def groups(tmp_path):
    (tmp_path / "words").write_text(GROUPS)
    return tmp_path / "words"


def test_words_that_sound_alike_share_a_class_and_a_model(groups):
    run = word_classes(lexicon=groups)
    assert [number for _, number in rows(run, "classes.tsv")] == list("0000111")
    assert [row[2:] for row in rows(run, "tree.tsv")] == [["1", "0"]] * 5 + [["5", "1"]]
    model = json.loads((run.out / "class_models.jsonl").read_text().splitlines()[0])
    assert model["sources"] == [{"K": 1}, {"AE": 1}, dict.fromkeys("BNPT", 0.25)]
    assert "leaven" in segscore.make_report(run).read_text("utf-8")


def test_overlap_adds_other_classes_after_a_word_s_own(groups, gpu):
    run = word_classes(lexicon=groups, overlap=3, device=str(gpu), backend="torch")
    assert [number for _, number in rows(run, "classes.tsv")] == list("01" * 4 + "10" * 3)


def test_every_route_gives_the_tree_that_scipy_finds(demo_model, tmp_path, monkeypatch):
    phones = segscore.load_model(demo_model).phones
    strings = random_strings(1100, 6, seed=2, shortest=2)
    lines = (f"w{i} {' '.join(phones[ord(c) % 7] for c in s)}\n" for i, s in enumerate(strings))
    (tmp_path / "words").write_text("".join(lines))
    keys = {"model": demo_model, "lexicon": tmp_path / "words"}
    whole, listed = word_distances(**keys), word_distances(top=1, **keys)
    runs = [word_classes(whole, top=2), word_classes(listed, top=2), word_classes(top=2, **keys)]
    matrix = load_distances(whole).matrix().astype(float)
    expected = minimum_spanning_tree(np.triu((matrix + matrix.T) / 2 + 1, 1)).sum() - 1099
    assert runs[0].metrics["tree_weight"] == pytest.approx(expected)
    for name in "tree.tsv", "classes.tsv", "class_models.jsonl":
        assert len({(run.out / name).read_bytes() for run in runs}) == 1
    monkeypatch.setattr(distance_rows, "_SHORT_LIST", 1000)
    assert word_classes(listed).metrics["tree_weight"] == pytest.approx(expected)


def test_one_word_is_one_class(tmp_path):
    (tmp_path / "words").write_text("cat K AE T\n")
    run = word_classes(word_distances(lexicon=tmp_path / "words", top=5), overlap=1)
    assert (rows(run, "classes.tsv"), rows(run, "tree.tsv")) == ([["cat", "0"]], [])


def test_a_matrix_from_elsewhere_can_be_divided(tmp_path):
    (tmp_path / "words.txt").write_text("a\nb\nc\nd\n")
    places = np.array([0, 1, 10, 11])
    np.save(tmp_path / "matrix.npy", np.asfortranarray(abs(places[:, None] - places)))
    assert [number for _, number in rows(word_classes(tmp_path), "classes.tsv")] == list("0011")
    with pytest.raises(InputError, match="overlap needs pronunciations"):
        word_classes(tmp_path, overlap=1)
    for cells, message in (np.full((4, 4), np.nan), "NaN"), (np.ones((3, 4)), "does not fit"):
        np.save(tmp_path / "matrix.npy", cells)
        with pytest.raises(InputError, match=message):
            word_classes(tmp_path)


def test_classes_need_one_source_of_distances(groups, tmp_path):
    for keys, message in (
        ({}, "needs distances=, model= or lexicon="),
        ({"distances": tmp_path, "lexicon": groups}, "not both"),
        ({"distances": tmp_path}, "not a distance run"),
        ({"distances": groups}, "no folder"),
    ):
        with pytest.raises(InputError, match=message):
            word_classes(**keys)
