"""A Hydra user's habits, on a job that takes no time."""

import csv
import json
import logging
import os
from pathlib import Path

import pytest
import yaml

from segscore import cli
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import configure

CONFIGS = Path(__file__).parents[2] / "configs"
DISTANCE = "distance lexicon=words.txt threads=1"
WIDE = "defaults: [logmel]\nmel_bins: 60\n"


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("words.txt", "pat p a t\nbat b a t\ntap t a p\ntab t a b\n")
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    yield
    root.setLevel(level)  # --info logs to standard output
    root.handlers[:] = handlers


@pytest.fixture
def say(capsys):
    def run(line, *words, status=0):
        found = cli.run([*line.split(), *words])
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


@pytest.fixture
def keys(say):
    return lambda *words: yaml.safe_load(say(*words, "--cfg"))


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, "utf-8")


def saved(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text("utf-8"))


def column(folder, name):
    with open(Path(folder, "summary.csv"), encoding="utf-8") as file:
        return sorted(row[name] for row in csv.DictReader(file))


@pytest.mark.parametrize("group", ["features", "family"])
def test_each_choice_has_a_file_that_sets_only_what_a_plain_line_sets(group):
    files = {path.stem: yaml.safe_load(path.read_text()) for path in (CONFIGS / group).iterdir()}
    assert files == {choice: {group: choice} for choice in COMMANDS["train"].keys[group].choices}


def test_groups_mean_the_same_through_hydra(keys, monkeypatch):
    monkeypatch.setenv("KIND", "lpcc")
    line = "train corpus=c family=word"
    plain = keys(line, "features=lpcc")
    assert (plain["features"], plain["family"]) == ("lpcc", "word")
    assert plain == keys(line, "++features=lpcc", "hydra.verbose=false")
    assert plain == keys(line, "features=${oc.env:KIND}")


@pytest.mark.parametrize("name", ["wide.yaml", "wide.YML"])
@pytest.mark.parametrize("header", ["", "# @package _global_\n"])
def test_a_variant_is_one_small_file(name, header, keys):
    write(f"my é/features/{name}", header + WIDE)
    found = keys("train corpus=c features=wide", "--config-dir", "my é")
    assert (found["features"], found["mel_bins"]) == ("logmel", 60)


@pytest.mark.parametrize(
    ("preset", "typed", "expected"),
    [
        ("defaults: [override /features: wide]", "", ("logmel", 60)),
        ("defaults: [override /features: wide]\nmel_bins: 30", "", ("logmel", 30)),
        ("defaults: [override /features: wide]", "features=lpcc", ("lpcc", None)),
        ("features: lpcc\nmel_bins: 30", "", ("lpcc", 30)),
        ("features: lpcc\nmel_bins: 30", "features=wide family=word", ("logmel", 60)),
        ("features: lpcc\nmel_bins: 30", "features=wide mel_bins=9", ("logmel", 9)),
        ("features: lpcc\nmel_bins: 30", "~features ~mel_bins ~lm", ("mfcc", None)),
        ("features: lpcc", "~preset", ("mfcc", None)),
    ],
)
def test_what_is_typed_outranks_a_preset_and_that_its_groups(preset, typed, expected, keys):
    write("mine/features/wide.yaml", WIDE)
    write("p.yaml", preset)
    found = keys(f"train corpus=c -cd mine preset=p.yaml {typed}")
    assert (found["features"], found["mel_bins"]) == expected


def test_a_folder_with_the_name_of_a_key_is_no_group(keys):
    os.mkdir("corpus")
    assert keys("train -cd . corpus=corpus")["corpus"] == os.path.abspath("corpus")


def test_variants_are_swept_under_their_own_names(say):
    write("mine/features/wide.yaml", WIDE)
    write("p.yaml", "features: mfcc\nhydra: {sweeper: {params: {features: 'glob([w*,lp*])'}}}")
    say("check -m lexicon=words.txt -cd mine preset=p.yaml out=o")
    assert column("o", "features") == ["lpcc", "wide"]
    assert [saved(f"o/{p}")["features"] for p in column("o", "point")] == ["lpcc", "logmel"]


def test_added_keys_and_groups_are_there_to_be_referred_to(keys):
    assert keys("train +root=/é corpus=${root}/a ++seed=2")["corpus"] == "/é/a"
    write("p.yaml", "root: /r\ncorpus: ${root}/a")
    assert keys("train preset=p.yaml root=/s")["corpus"] == "/s/a"
    write("mine/size/small.yaml", "# @package _global_\nstates: 2")
    assert keys("train corpus=c -cd mine +size=small")["states"] == 2


def test_cfg_shows_each_part_and_resolves_when_asked(say):
    def shown(words):
        return yaml.safe_load(say(f"train seed=4 states=${{seed}} {words}"))

    assert shown("--cfg job")["states"] == "${seed}"
    assert shown("--cfg=job --resolve")["states"] == 4
    assert list(shown("--cfg hydra")) == ["hydra"]
    assert {"hydra", "states"} <= shown("-c all --resolve").keys()
    assert shown("hydra.run.dir=é --cfg hydra -p hydra.run") == {"dir": os.path.abspath("é")}
    assert "top=1,2" in say(f"{DISTANCE} -m top=1,2 --cfg")
    assert "BasicSweeper" in say(f"{DISTANCE} -m top=1,2 --cfg hydra -p hydra.sweeper")
    assert "nothing" in say("train --cfg job -p nothing", status=2)
    assert os.listdir() == ["words.txt"]


@pytest.mark.parametrize("words", ["--info", "--info defaults", "-m seed=1,2 -i defaults-tree"])
def test_info_names_the_chosen_files(words, say):
    assert "lpcc" in say(f"train {words} features=lpcc preset=an4")


@pytest.mark.parametrize(
    ("preset", "typed", "folder"),
    [
        ("", "hydra.run.dir=é=${top}", "é=2"),
        ("hydra: {run: {dir: 'a${top}'}, job: {chdir: true}}", "", "a2"),
        ("hydra: {run: {dir: a}}", "out=b", "b"),
        ("out: a", "hydra.run.dir=b hydra.sweep.dir=c", "b"),
        ("", "-m stress=true,false hydra.run.dir=b hydra.sweep.dir=c", "c"),
        ("hydra: {sweep: {dir: a}}", "-m stress=true,false", "a"),
        ("hydra: {mode: MULTIRUN, run: {dir: a}}", "stress=true,false", "a"),
    ],
)
def test_hydras_folders_are_out(preset, typed, folder, say):
    write("p.yaml", preset)
    say(f"{DISTANCE} top=2 preset=p.yaml {typed}")
    assert set(os.listdir()) == {"p.yaml", "words.txt", folder}
    assert saved(folder)["command"] == ("sweep" if "stress" in typed else "distance")


def test_a_preset_may_hold_a_whole_sweep_with_named_points(say):
    sweep = {"sweep": {"dir": "o", "subdir": "n${top}"}, "sweeper": {"params": {"top": "1,2"}}}
    write("p.yaml", json.dumps({"hydra": {"mode": "MULTIRUN", **sweep}}))
    for _ in range(2):
        say(f"{DISTANCE} preset=p.yaml")
        assert [saved(f"o/{point}")["top"] for point in column("o", "point")] == [1, 2]
        assert column("o", "point") == ["n1", "n2"]


def test_hydra_runs_the_job_with_its_settings(say, monkeypatch):
    monkeypatch.delenv("NEAREST", raising=False)
    write("p.yaml", "top: ${oc.env:NEAREST}\nhydra: {job: {env_set: {NEAREST: '3'}}}")
    say(f"{DISTANCE} preset=p.yaml hydra.run.dir=o hydra.output_subdir=.hydra --trust-config")
    assert saved("o")["top"] == 3
    assert Path("o/.hydra/overrides.yaml").exists()


@pytest.mark.parametrize("text", ["hydra:\n# none\n", "defaults:\n", "hydra: {}\ndefaults: []\n"])
@pytest.mark.parametrize("name", ["Q.Yml", "./q.conf", "named"])
def test_a_preset_is_read_whatever_its_name_and_empty_sections(text, name, keys):
    os.mkdir("mine")
    write("mine/preset/named.yaml" if name == "named" else name, f"{text}top: 3\n")
    assert keys(f"{DISTANCE} -cd mine preset={name}")["top"] == 3


@pytest.mark.parametrize("sweep", ["", "-m stress=true,false"])
@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("hydra: 3", "p.yaml: `hydra:` must hold"),
        ("defaults: an4", "p.yaml: `defaults:` must hold"),
        ("defaults: [3]", "p.yaml"),
        ("defaults: [absent]", "absent"),
        ("hydra: {run: }", "p.yaml"),
        ("hydra: {mode: sideways}", "sideways"),
        ("hydra: {job: {env_copy: [NO_SUCH_VARIABLE]}}", "may not set hydra.job.env_copy"),
        ("tpo: 1", "p.yaml: distance has no key 'tpo'. Did you mean 'top'?"),
        ("top: [1, 2]", "not a whole number"),
        ("top: ${top}", "Recursive"),
        ("top: 1\ntop: 2", "duplicate"),
        ("command: sweep\njob: distance", "p.yaml"),
    ],
)
def test_a_bad_preset_gets_one_message(preset, expected, sweep, say):
    write("p.yaml", preset)
    *points, message = say(f"{DISTANCE} preset=p.yaml {sweep}", status=2).splitlines()
    assert expected in message
    assert all(line.startswith("segscore: point") for line in points)
    assert set(os.listdir()) == {"p.yaml", "words.txt"}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("-m top=range(4,9,0)", "range(4,9,0)"),
        ("-m top=1,2 hydra/launcher=submitit_slurm", "not on the PATH"),
        ("-m top=1,2 hydra/launcher=joblib hydra.launcher.n_jobs=0", "n_jobs"),
        ("-m top=1,2 hydra.sweeper.max_batch_size=0", "segscore: "),
        ("-m preset=an4,an5", "an5"),
        ("+tpo=1", "Did you mean 'top'?"),
        ("-m +tpo=1,2", "Did you mean 'top'?"),
        ("tpo=1 --cfg job", "Did you mean 'top'?"),
        ("top.x=1", "no key 'top.x'"),
        ("features=mfcc", "It is a key of train"),
        ("~top=1", "write ~top"),
        ("~tpo", "Did you mean 'top'?"),
        ("hydra.sweep.dir=o", "add -m"),
        ("hydra.run.dir=words.txt", "words.txt"),
        ("--cfg jbo", "job, hydra, all"),
        ("--resolve", "--cfg"),
        ("--config-dir", "takes a value"),
    ],
)
def test_a_bad_line_is_refused_and_leaves_nothing(words, expected, say, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert expected in say(f"{DISTANCE} {words}", status=2).splitlines()[-1]
    assert os.listdir() == ["words.txt"]


@pytest.mark.parametrize(
    "name",
    ["${x}", "a${", "a\\${b}\\", "\\\\'\"", "语 e\u0301", "\U0001f600\t", "\udcff\x85", "???"],
)
def test_a_saved_config_loads_whatever_its_paths_hold(name, keys):
    config = configure("decode", model=f"{name}/m", corpus=name, lm_weight=1e-5, out=name)
    write("config.yaml", config.as_yaml())
    again = keys("decode preset=config.yaml")
    assert again == yaml.safe_load(config.as_yaml()) | {"out": None}


def test_a_saved_sweep_is_repeated_from_anywhere(say, monkeypatch):
    write("mine/preset/base.yaml", "symmetric: true")
    write("deep/er/p.yaml", "defaults: [base]")
    write("${a} é\\'/w.txt", Path("words.txt").read_text())
    line = "distance -m top=1,2 metric=words preset=deep/er/p.yaml -cd mine"
    say(line, "lexicon=${a} é\\'/w.txt", "out=${a} é\\'/first")
    monkeypatch.chdir("${a} é\\'")
    say("distance preset=first/config.yaml out=second")
    assert column("second", "point") == column("first", "point")
    assert saved("second") == saved("first")
    assert saved(f"second/{column('second', 'point')[0]}")["symmetric"]
    say("distance -m preset=first/config.yaml top=3 out=third")
    assert saved(f"third/{column('third', 'point')[0]}")["top"] == 3
    assert "sweep of distance" in say("classes preset=first/config.yaml", status=2)


def test_a_repeated_sweep_keeps_its_references_to_swept_keys(say):
    say(f"{DISTANCE} -m +n=1,2 top=${{n}} out=first")
    say("distance preset=first/config.yaml out=second")
    assert [saved(f"second/{point}")["top"] for point in column("second", "point")] == [1, 2]


def test_a_sweep_is_known_by_its_resolved_values(say):
    say(f"{DISTANCE} -m stress=true,false retries=2 top=${{retries}} out=o")
    assert saved("o")["overrides"]["top"] == "2"


def test_a_sweep_of_the_first_release_loads_and_keeps_its_folder(say):
    write("p.yaml", "lexicon: words.txt\n")
    overrides = '{"top": "1,2", "method": "\'edit\'", "preset": "\'p_0f644b9f\'"}'
    write("config.yaml", f'command: "sweep"\njob: "distance"\noverrides: {overrides}\n')
    say("distance preset=config.yaml")
    say("distance -m preset=p.yaml top=1,2 +method=edit threads=1")
    assert os.listdir("outputs") == ["sweep-3bdd0190"]
