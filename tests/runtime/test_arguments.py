import dataclasses
import math
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from segscore import cli
from segscore.errors import InputError
from segscore.runtime.options.commands import COMMANDS, Command
from segscore.runtime.options.config import configure
from segscore.runtime.options.quoting import quote, split_choices, unquote
from segscore.settings.fields import Settings, setting
from segscore.settings.search import Decoding

AWKWARD = [
    "a b",
    "a,b",
    "a=b",
    "[a] (b) {c}",
    "~a",
    "语料 é",
    "it's",
    'say "a"',
    "a\\b",
    "#a",
    "${a",
]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def resolved(capsys, *words):
    assert cli.run([*words, "--cfg"]) == 0
    return yaml.safe_load(capsys.readouterr().out)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from segscore import cli\n"
        "from segscore.runtime.options.commands import COMMANDS\n"
        "for name in ('help', *COMMANDS): assert not cli.run([name, '--help'])\n"
        "assert not {'torch', 'numba', 'numpy', 'hydra', 'omegaconf'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_help_has_a_line_for_every_field_of_the_settings(capsys):
    cli.run(["decode", "--help"])
    lines = capsys.readouterr().out.splitlines()
    for field in dataclasses.fields(Decoding):
        (line,) = [line for line in lines if line.startswith(f"  {field.name}=")]
        assert field.metadata["doc"] in line


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_takes_the_common_keys(name):
    assert {"out", "device", "backend", "threads"} <= COMMANDS[name].keys.keys()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("decod", "Did you mean 'decode'?"),
        ("decode model=m corpus=c lm_wieght=3", "Did you mean 'lm_weight'?"),
        ("decode model=m corpus=c family=stm", "It is a key of train"),
        ("train corpus=c family=diphon", "Did you mean 'diphone'?"),
        ("decode model=m corpus=c adapt=ture", "Did you mean 'true'?"),
        ("decode model=m corpus=c nbest=1.5", "not a whole number"),
        ("decode model=m corpus=c nbest=0", "the least is 1"),
        ("decode model=m corpus=c lm_weight=nan", "not nan"),
        ("decode model=m corpus=c lm_weight=8,12", "add -m"),
        ("decode model=m corpus=c lm=a isolated=true", "cannot be used together"),
        ("decode model=m corpus=c hydra/launcher=joblib", "add -m"),
        ("decode corpus=c", "needs model="),
        ("decode --model m", "model=VALUE"),
        ("decode corpus=my files", "Quote a path"),
        ("decode --multirn", "Did you mean '--multirun'?"),
        ("train preset=an5", "Did you mean 'an4'?"),
        ("train preset=none.yaml", "none.yaml"),
        ("align preset=an4 model=m", "align has no key 'test'. It is a key of train"),
        ("train corpus=${nothing}", "nothing"),
        ("train -m corpus=c seed=1,2 out=é=${nothing}", "nothing"),
        ("train -m preset=an4 seed=1,x", "seed=x is not a whole number"),
        ("train -m preset=an4 seed=interval(1,2)", "needs hydra/sweeper=optuna"),
        ("train -m preset=an4 seed=range(1,", "seed"),
        ("train -m preset=an4 hydra/launcher=jobilb", "joblib"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(line, expected, capsys, tmp_path):
    assert cli.run(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert expected in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("through_hydra", [[], ["hydra.verbose=false"]])
def test_paths_are_taken_as_typed(name, through_hydra, capsys, tmp_path):
    (tmp_path / name).mkdir()
    config = resolved(capsys, "train", f"corpus={name}", *through_hydra)
    assert config["corpus"] == str(tmp_path / name)


def test_a_plain_line_means_what_it_means_to_hydra(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    words = ["decode", "model=english", "corpus='a b'", "lexicon=~/x", "lm=c\\,d", "beam=inf"]
    words += ["lm_weight=1e-5", "adapt=True", "+nbest=3", "channel=null", "encoding=936"]
    plain = resolved(capsys, *words)
    assert plain == resolved(capsys, *words, "hydra.verbose=false")
    expected = {"model": "english", "corpus": str(tmp_path / "a b"), "lexicon": "/home/someone/x"}
    expected |= {"lm": str(tmp_path / "c,d"), "beam": math.inf, "lm_weight": 0.00001}
    expected |= {"adapt": True, "nbest": 3, "channel": None, "encoding": "936"}
    assert expected.items() <= plain.items()


@given(st.text("a '\"\\${},=é", max_size=8))
def test_hydra_reads_quoted_text_back_unchanged(text):
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from omegaconf import OmegaConf

    value = OverridesParser.create().parse_override(f"key={quote(text)}").value()
    assert OmegaConf.create({"key": value}).key == text


def test_a_sweep_keeps_the_commas_that_are_in_file_names(tmp_path):
    (tmp_path / "a,b").touch()
    assert split_choices("c,a,b,'d,e',f", paths=True) == ["c", "a,b", "'d,e'", "f"]
    assert split_choices("a,b", paths=False) == ["a", "b"]


def test_typed_keys_outrank_a_preset_and_may_refer_to_each_other(capsys, monkeypatch):
    monkeypatch.setenv("SEGSCORE_DATA", "/data")
    config = resolved(capsys, "train", "preset=an4", "lm=/other", "seed=7", "out=/é ${seed}")
    assert (config["corpus"], config["lm"], config["out"]) == ("/data/an4/train", "/other", "/é 7")


def test_a_runs_config_is_a_preset_for_another_folder(capsys, tmp_path):
    config = configure("decode", model="m", corpus="语 料", beam=math.inf, out="first")
    (tmp_path / "config.yaml").write_text(config.as_yaml(), "utf-8")
    again = resolved(capsys, "decode", "preset=config.yaml")
    assert again == yaml.safe_load(config.as_yaml()) | {"out": None}


def test_presets_are_found_in_a_config_dir(capsys, tmp_path):
    (tmp_path / "my configs/preset").mkdir(parents=True)
    (tmp_path / "my configs/preset/mine.yaml").write_text("# @package _global_\ncorpus: /c\n")
    assert resolved(capsys, "train", "--config-dir", "my configs", "preset=mine")["corpus"] == "/c"


def test_a_name_that_two_groups_use_gives_two_keys():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Other(Settings):
        beam: int = setting(1, "another beam")

    keys = Command("x", "", "", (Other, Decoding)).keys
    assert (keys["beam"].group, keys["test_beam"].group) == (Other, Decoding)
    assert keys["beam"].convert("2") == 2


@pytest.mark.parametrize("wrong", [{"nbest": 2.5}, {"nbest": True}, {"adapt": 2}, {"lm": 3}])
def test_python_values_of_the_wrong_type_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        configure("decode", model="m", corpus="c", **wrong)


def test_a_users_preset_is_not_mixed_with_one_of_a_like_name(capsys, tmp_path):
    Path("an4.yaml").write_text("corpus: mine\n")
    keys = resolved(capsys, "train", "preset=an4.yaml")
    assert (Path(keys["corpus"]).name, keys["lexicon"]) == ("mine", None)


def test_a_preset_that_is_not_a_table_is_refused(capsys):
    Path("five.yaml").write_text("5\n")
    assert cli.run(["train", "preset=five.yaml"]) == 2
    assert "lines of `key: value`" in capsys.readouterr().err


def test_a_backslash_divides_folders_on_windows_and_escapes_nothing():
    with mock.patch("os.sep", "\\"):
        kept = unquote(r"C:\runs\(new)\a")
    assert kept == r"C:\runs\(new)\a" and unquote(r"a\(1\)") == "a(1)"


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["transcribe"], "Did you mean 'decode'?"),
        (["report", "aligned"], "segscore report run="),
        (["distance", "model=English"], "Did you mean 'english'?"),
    ],
)
def test_a_near_miss_is_told_what_was_meant(words, hint, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.run(words) == 2 and hint in capsys.readouterr().err
