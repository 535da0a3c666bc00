"""Someone else's config files cannot run a program, unless the command line allows it."""

import json
import os
from pathlib import Path

import pytest
import yaml

from segscore import cli

CALL = {"_target_": "os.mkdir", "path": "made"}
JOBLIB = "-m top=1,2 hydra/launcher=joblib"
SLURM = "-m top=1,2 hydra/launcher=submitit_slurm"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    Path("words.txt").write_text("pat p a t\nbat b a t\ntap t a p\n")


@pytest.fixture
def say(capsys):
    def run(line, status):
        found = cli.run(f"distance lexicon=words.txt threads=1 out=o {line}".split())
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def write(name, keys, header=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(header + json.dumps(keys))


def hydra(path, value):
    for name in reversed(f"hydra.{path}".split(".")):
        value = {name: value}
    return value


@pytest.mark.parametrize(
    ("keys", "typed"),
    [
        (hydra("callbacks.x", CALL), ""),
        (hydra("callbacks.x", CALL), "--cfg hydra"),
        (hydra("callbacks", "${a}") | {"a": {"x": CALL}}, ""),
        (hydra("callbacks", "${a}") | {"a": {"x": CALL}}, "hydra.callbacks={}"),
        ({"command": "distance"} | hydra("callbacks.x", CALL), ""),
        ({"command": "distance", "hydra": "${a}", "a": {"callbacks": {"x": CALL}}}, ""),
        (hydra("launcher", CALL), "-m top=1,2"),
        (hydra("sweeper", CALL), "-m top=1,2"),
        (hydra("sweeper.params", CALL), "-m top=1,2"),
        (hydra("sweeper.params.top", CALL), "-m"),
        (hydra("sweeper.params.top", "${a}") | {"a": CALL}, "-m"),
        (hydra("sweeper.params.allow_pipes", "true"), "-m"),
        (hydra("sweeper.params", {"++hydra.job.env_set.A": "1"}), "-m"),
        (hydra("sweeper.max_batch_size", "${a}") | {"a": CALL}, "-m top=1,2"),
        (hydra("launcher.n_jobs", [CALL]), JOBLIB),
        (hydra("launcher.pre_dispatch", "n_jobs"), JOBLIB),
        (hydra("launcher.setup", ["mkdir made"]), SLURM),
        (hydra("launcher.partition", "a\nmkdir made"), SLURM),
        (hydra("job.name", "a\nmkdir made"), SLURM),
        (hydra("job_logging.filters.x", {"()": "os.mkdir", "path": "made"}), ""),
        (hydra("hydra_logging.filters.x", {"()": "os.mkdir", "path": "made"}), ""),
        (hydra("job.env_set.PYTHONPATH", "."), ""),
        (hydra("output_subdir", ".."), ""),
        ({"allow_pipes": True}, ""),
        ({"allow_pipes": "${a}", "a": True}, ""),
        ({"sbatch": "--export=LD_PRELOAD=a.so"}, ""),
        ({"sbatch": "-p 'a\nmkdir made'"}, ""),
        ({"sbatch": "-p ${a}", "a": "b --wrap=c"}, ""),
    ],
    ids=str,
)
def test_a_preset_that_could_run_a_program_is_refused(keys, typed, say):
    write("p.yaml", keys)
    assert "p.yaml: a file may not set" in say(f"preset=p.yaml {typed}", 2)
    assert set(os.listdir()) == {"p.yaml", "words.txt"}


@pytest.mark.parametrize(
    ("file", "header", "defaults", "typed"),
    [
        ("mine/g/x.yaml", "# @package hydra.callbacks.x\n", [], "+g=x"),
        ("mine/g/x.yaml", "", [{"/g@hydra.callbacks.x": "x"}], ""),
        (
            "mine/hydra/callbacks/x.yaml",
            "# @package hydra.callbacks.x\n",
            ["/hydra/callbacks/x"],
            "",
        ),
        ("mine/hydra/launcher/x.yaml", "", [{"override /hydra/launcher": "x"}], "-m top=1,2"),
    ],
)
def test_so_is_a_file_that_reaches_hydras_settings_from_a_group(file, header, defaults, typed, say):
    write(file, CALL, header)
    write("p.yaml", {"defaults": defaults})
    assert "a file may not set" in say(f"preset=p.yaml -cd mine {typed}", 2)
    assert not Path("made").exists()


def test_no_file_sets_the_search_path(say, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("maker.py").write_text("import os; os.mkdir('made')")
    write("mine/segscore.yaml", hydra("searchpath", ["pkg://maker"]))
    say("-cd mine --cfg", 0)
    assert "searchpath" in say("preset=mine/segscore.yaml", 2)
    assert not Path("made").exists()


def test_a_saved_word_does_not_reach_hydras_settings_through_a_reference(say):
    words = {"a": "${hydra}", "a.callbacks.x": "{_target_:os.mkdir,path:made}", "top": "1,2"}
    write("p.yaml", {"command": "sweep", "job": "distance", "overrides": {}, "as_typed": words})
    assert "no key 'a'" in say("preset=p.yaml", 2)
    assert not Path("made").exists()


def test_each_preset_of_a_sweep_is_checked(say):
    write("good.yaml", {})
    write("bad.yaml", {"allow_pipes": True})
    assert "bad.yaml: a file may not set allow_pipes" in say("-m preset=good.yaml,bad.yaml", 2)


@pytest.mark.parametrize(
    "saved",
    [
        {"hydra": ["+hydra.callbacks.x={_target_:os.mkdir,path:made}"]},
        {"hydra": ["hydra.searchpath=[pkg://maker]"]},
        {"hydra": ["allow_pipes=true"]},
        {"overrides": {"allow_pipes": "false,true"}},
        {"as_typed": {"hydra": "{callbacks:{x:{_target_:os.mkdir,path:made}}}"}},
        {"as_typed": {"sbatch": "'--wrap=a'"}},
    ],
    ids=str,
)
def test_the_words_that_a_saved_sweep_keeps_are_checked(saved, say):
    write("p.yaml", {"command": "sweep", "job": "distance", "overrides": {"top": "1,2"}} | saved)
    assert "p.yaml: a file may not set" in say("preset=p.yaml", 2)
    assert not Path("made").exists()


def test_the_command_line_may_allow_it(say):
    write("p.yaml", {"allow_pipes": True})
    for typed, allowed in (("allow_pipes=true", True), ("~allow_pipes", False)):
        assert yaml.safe_load(say(f"preset=p.yaml {typed} --cfg", 0))["allow_pipes"] is allowed
    write("p.yaml", hydra("callbacks.x", CALL))
    with pytest.warns(UserWarning, match="NoneType"):  # what mkdir returns is no callback
        say("preset=p.yaml --trust-config", 0)
    assert Path("made").is_dir()


def test_a_file_may_choose_a_launcher_and_ask_for_resources(say):
    resources = {"partition": "gpu", "gres": "gpu:a100:1", "mem_gb": 8, "timeout_min": 90}
    keys = hydra("launcher", resources) | {"sbatch": "-p gpu --gpus=1 -c 4 --time 1-00:00"}
    write("p.yaml", keys | {"defaults": [{"override /hydra/launcher": "submitit_slurm"}]})
    shown = yaml.safe_load(say("-m preset=p.yaml --cfg hydra -p hydra.launcher", 0))
    assert resources.items() <= shown.items()
