import pytest

from segscore.errors import InputError
from segscore.runtime import slurm
from segscore.runtime.sbatch import parse_sbatch
from segscore.settings.runtime import Runtime

OPTIONS = {"partition": "gpu", "time": "10", "exclusive": True, "cpus-per-task": "4"}


@pytest.mark.parametrize(
    "text",
    [
        "-p gpu --time 10 --exclusive -c 4",
        "-pgpu -t10 --exclusive --cpus-per-task=4",
        "--exclusive --partition gpu --time=10 --cpus-per-task '4'",
    ],
)
def test_options_are_taken_as_sbatch_takes_them(text):
    assert parse_sbatch(text) == OPTIONS


def test_a_value_may_hold_signs_and_spaces_and_flags_may_be_run_together():
    found = parse_sbatch("--export ALL,A=1 --comment 'my job' -OHp gpu")
    flags = {"overcommit": True, "hold": True}
    assert found == {"export": "ALL,A=1", "comment": "my job", "partition": "gpu"} | flags


@pytest.mark.parametrize(
    ("text", "cause"),
    [("-p", "needs a value"), ("-Z 3", "no option of"), ("time=3", "--NAME=VALUE"), ("'", "quot")],
)
def test_unclear_options_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_sbatch(text)


def test_the_batch_script_has_one_line_for_each_option(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    monkeypatch.setattr("shutil.which", lambda name: name)
    cluster = slurm.Slurm("-p gpu --time 10 -c 4 -J mine", Runtime(), tmp_path)
    script = cluster._executor._make_submission_file_text("true", "uid").splitlines()
    for option in ("partition=gpu", "time=10", "cpus-per-task=4", "job-name=mine"):
        name = option.partition("=")[0]
        assert [line for line in script if f"--{name}" in line] == [f"#SBATCH --{option}"]
