import json
import resource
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
        (lambda h: h.update(format_version=4), "format version 4.*Upgrade"),
        (lambda h: h.update(decoding={"stride": 0}), "stride"),
        (lambda h: h.update(decoding={"lm_weight": 0}), "lm_weight scales confidences"),
        (lambda h: h.update(decoding={"lm_weight": None}), "lm_weight cannot be null"),
        (lambda h: h.update(decoding={"stride": 1.5}), "stride cannot be 1.5"),
        (lambda h: h.update(duration_weight=NAN), "duration_weight must be a number"),
        (lambda h: h.update(pause_cost=1e39), "pause_cost"),
        (lambda h: h.update(across_words="false"), "across_words"),
        (lambda h: h.update(units="letters"), "units=letters"),
        (lambda h: h.update(family=None), "family"),
        (lambda h: h["front_end"].update(endpoints="no"), 'endpoints cannot be "no"'),
        (lambda h: h["lexicon"].update(x=[]), "no pronunciation"),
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


@pytest.mark.parametrize("name", ["model.json", "model.safetensors"])
def test_saving_never_replaces_another_programs_model(demo_model, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="segscore did not write"):
        save_model(load_model(demo_model), tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["{}"]


def test_a_full_disk_leaves_the_earlier_model_whole(demo_model, tmp_path):
    save_model(load_model(demo_model), tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    other = load_model("english")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, usual[1]))  # room for its header
    try:
        with pytest.raises(OSError, match="too large"):
            save_model(other, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_folder_without_a_model_says_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match=r"not a model: cannot read its model\.safetensors"):
        load_model(tmp_path)
