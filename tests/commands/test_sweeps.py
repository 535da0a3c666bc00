"""`-m`, on the bundled corpus."""

import csv
import json
import shutil

import pytest

from segscore.features.cache import FeatureCache
from segscore.runtime.points import name_folder


@pytest.fixture
def table(tmp_path):
    def read(out="out"):
        with open(tmp_path / out / "summary.csv", encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read


def test_points_are_ranked_and_equal_separate_runs_but_share_features(
    segscore_line, job_keys, table, result_files, tmp_path, monkeypatch
):
    made, put = [], FeatureCache.put
    monkeypatch.setattr(FeatureCache, "put", lambda *parts: made.append(put(*parts)))
    keys = job_keys["decode"]
    printed = segscore_line("decode", "-m", **keys, insertion_penalty="2000,0,300", out="out")
    assert len(made) == 12
    assert [row["insertion_penalty"] for row in table()] == ["0", "300", "2000"]
    assert [line.split()[1] for line in printed.splitlines()[1:4]] == ["0", "300", "2000"]
    for row in table():
        alone = tmp_path / row["rank"]
        segscore_line("decode", **keys, insertion_penalty=row["insertion_penalty"], out=alone)
        assert result_files(alone) == result_files(tmp_path / "out" / row["point"])
        assert float(row["wer"]) == json.loads((alone / "metrics.json").read_text())["wer"]
    segscore_line("report", run="out")
    assert "wer against insertion_penalty" in (tmp_path / "out/report.html").read_text()


def test_a_failed_point_stops_no_other_and_is_tried_again(segscore_line, job_keys, table, tmp_path):
    lm = job_keys["decode"]["lm"]
    keys = job_keys["decode"] | {"lm": f"late.arpa,{lm}", "out": "out"}
    segscore_line("decode", "-m", **keys, status=3)
    assert [(row["rank"], "no such file" in row["error"]) for row in table()] == [
        ("1", False),
        ("", True),
    ]
    (tmp_path / "late.arpa").write_text(lm.read_text() + "\n")
    assert segscore_line("decode", "-m", **keys).count("results already") == 1
    assert [row["rank"] for row in table()] == ["1", "2"]


def test_a_sweep_that_is_wholly_refused_leaves_no_folder(segscore_line, job_keys, tmp_path):
    keys = job_keys["align"] | {"lm_weight": "1,2", "out": "out"}
    assert "needs one of lm=" in segscore_line("decode", "-m", **keys, status=2)
    assert not (tmp_path / "out").exists()


def test_another_grid_replaces_a_sweep_only_when_told_to(segscore_line, job_keys, table, tmp_path):
    keys = job_keys["classes"] | {"out": "out"}
    segscore_line("classes", "-m", **keys, alpha="1,2")
    assert "another job" in segscore_line("classes", "-m", **keys, alpha="2,3", status=2)
    segscore_line("classes", "-m", **keys, alpha="2,3", overwrite="true")
    folders = {f"points/{path.name}" for path in (tmp_path / "out/points").iterdir()}
    assert folders == {row["point"] for row in table()}


def test_a_model_is_trained_once_until_its_lexicon_or_audio_is_edited(
    segscore_line, job_keys, table, demo, tmp_path
):
    lexicon = shutil.copyfile(demo / "lexicon.txt", tmp_path / "lexicon.txt")
    keys = job_keys["train"] | {"lexicon": lexicon, "cache": "cache", "lm": demo / "commands.arpa"}
    keys |= {"test": keys["corpus"], "contexts": False, "adaptive": False, "out": "out"}

    def model():
        printed = segscore_line("train", "-m", **keys, lm_weight="4,12")
        assert printed.count("reusing the model") == 1
        assert all(row["wer"] for row in table())
        paths = [tmp_path / "out" / row["point"] / "model.safetensors" for row in table()]
        (both,) = {path.read_bytes() for path in paths}
        return both

    first = model()
    lexicon.write_text(lexicon.read_text().replace(" L ", " R "))
    second = model()
    shutil.copyfile(demo / "test/audio/f3-01.ogg", tmp_path / "corpus/audio/f3-00.ogg")
    assert len({first, second, model()}) == 3


@pytest.mark.parametrize(
    ("job", "swept"),
    [("align", "window=10,20"), ("distance", "method=edit,phonemic"), ("check", "channel=null,0")],
)
def test_other_jobs_are_swept_too(job, swept, segscore_line, job_keys, table):
    segscore_line(job, "-m", swept, **job_keys.get(job, job_keys["align"]), out="out")
    assert [row["rank"] for row in table()] == ["1", "2"]


def test_values_stay_text_in_the_table_and_out_of_name_folders(segscore_line, job_keys, table):
    keys = job_keys["align"] | {"grammar": job_keys["decode"]["lm"].with_suffix(".gram")}
    segscore_line("decode", "-m", **keys, rule="call,=1+1", out="out", status=3)
    assert not any(cell.startswith("=") for row in table() for cell in row.values())
    name = name_folder({"rule": "../../a b/..", "lm": "C:\\é\n*" + "x" * 300})
    assert name.isascii() and len(name) <= 80 and not set(name) & set("/\\ \n*:")


def test_reports_are_swept_into_the_sweeps_folder(segscore_line, job_keys, table, tmp_path):
    segscore_line("distance", **job_keys["distance"], out="a")
    segscore_line("classes", **job_keys["classes"], out="b")
    segscore_line("report", "-m", run="a,b", out="out")
    assert all((tmp_path / "out" / row["point"] / "report.html").exists() for row in table())


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_runs_points_at_once_on_a_core_each(
    launcher, segscore_line, job_keys, table, tmp_path
):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.split('_')[0]}_launcher")
    words = ["-m", f"hydra/launcher={launcher}", "method=edit,phonemic"]
    segscore_line("distance", *words, **job_keys["distance"], threads=2, device="cpu", out="out")
    configs = [(tmp_path / "out" / row["point"] / "config.yaml").read_text() for row in table()]
    assert ["\nthreads: 1 " in config for config in configs] == [True, True]


def test_optuna_searches_an_interval_past_failed_points_and_resumes(
    segscore_line, job_keys, table, tmp_path
):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "alpha=interval(-4,4)"]
    keys = job_keys["classes"] | {"metric": "classes", "maximise": "true", "out": "out"}
    segscore_line("classes", *words, **keys, status=3)
    rows = table()
    assert [float(row["alpha"]) < 0 for row in rows] == [bool(row["error"]) for row in rows]
    best = (tmp_path / "out/optimization_results.yaml").read_text()
    assert f"best_value: -{rows[0]['classes']}" in best
    segscore_line("classes", *words, **keys, status=3)
    assert table() == rows
    wrong = "hydra.sweeper.direction=maximize"
    assert "maximise=true" in segscore_line("classes", *words, wrong, **keys, status=2)
