import json
import shutil

import pytest

from segscore import InputError, load_model, save_model

NAN = float("nan")


@pytest.fixture
def folder(demo_model, tmp_path):
    return shutil.copytree(demo_model, tmp_path / "model")


def edit(folder, change):
    header = json.loads((folder / "model.json").read_text())
    change(header)
    (folder / "model.json").write_text(json.dumps(header))


def test_saving_a_loaded_model_gives_the_same_bytes(demo_model, tmp_path):
    save_model(load_model(demo_model), tmp_path)
    for name in ("model.json", "model.safetensors"):
        assert (tmp_path / name).read_bytes() == (demo_model / name).read_bytes()


@pytest.mark.parametrize("name", ["model.json", "model.safetensors"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[::-1]])
def test_a_damaged_file_is_refused_by_name(folder, name, damage):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name}: the model is damaged"):
        load_model(folder)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h: h.update(format_version=3), "format version 3.*Upgrade"),
        (lambda h: h.update(decoding={"stride": 0}), "stride"),
        (lambda h: h.pop("spelling"), "lacks 'spelling'"),
        (lambda h: h["unit_names"].pop(), "does not name each"),
        (lambda h: h["front_end"].update(cepstra=5), "front end does not give"),
        (lambda h: h["lexicon"].update(x=[["QQ", 0]]), "unknown phone QQ"),
        (lambda h: h["spelling"][0].update(K=[[[[0, 1, 9999, 0]], None, None]]), "does not exist"),
        (lambda h: h["spelling"][0].update(K=[[[[0, 1, 2, NAN]], None, None]]), "K has a weight"),
        (lambda h: h["lexicon"].update(x=[["K", NAN]]), "lexicon has a weight"),
        (lambda h: h.update(family="\ud800"), "surrogates"),
    ],
)
def test_an_inconsistent_model_is_refused(folder, change, cause):
    edit(folder, change)
    with pytest.raises(InputError, match=f"model.json: .*{cause}"):
        load_model(folder)


def test_a_folder_without_a_model_says_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match=r"not a model: cannot read its model\.safetensors"):
        load_model(tmp_path)
