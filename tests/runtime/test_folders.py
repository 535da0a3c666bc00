import dataclasses
import errno
import gc
import json
import os
import shutil
from pathlib import Path

import pytest

import segscore.version
from segscore.errors import InputError
from segscore.formats.seals import seal_page
from segscore.runtime import folders
from segscore.runtime.discarding import discard
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import configure

FIXTURES = Path(__file__).parents[1] / "fixtures"


def job(out, content="x", compute=None, stem=None, **settings):
    def write(folder):
        (folder.staged / "text").write_text(content)
        (folder.staged / "grids").mkdir(exist_ok=True)
        (folder.staged / "grids" / content).touch()
        return {"content": content}

    config = configure("decode", model="m", corpus="c", out=out, **settings)
    config = dataclasses.replace(config, stem=stem)
    with run_folder(config, ["text", "grids"], [("corpus", content)]) as folder:
        return folder.finished or folder.publish((compute or write)(folder))


def failing(error):
    def compute(folder):
        (folder.staged / "text").write_text("half")
        (folder.work / "checkpoint").touch()
        raise error

    return compute


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def test_a_finished_job_is_not_computed_again_even_with_other_resources(tmp_path):
    first = job(tmp_path)
    assert visible(tmp_path) == ["config.yaml", "grids", "metrics.json", "text"]
    assert job(tmp_path, compute=failing(AssertionError()), shards=4).metrics == first.metrics


def test_a_deleted_result_is_made_again(tmp_path):
    job(tmp_path)
    (tmp_path / "text").unlink()
    job(tmp_path)
    assert (tmp_path / "text").read_text() == "x"


@pytest.mark.parametrize(
    ("change", "cause"), [({"content": "y"}, "contents of corpus"), ({"nbest": 2}, "nbest was 1")]
)
def test_another_jobs_folder_is_refused_and_left_alone(tmp_path, change, cause):
    job(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=cause):
        job(tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_overwrite_replaces_only_what_a_job_wrote(tmp_path):
    job(tmp_path)
    (tmp_path / "notes").touch()
    job(tmp_path, "y", overwrite=True)
    assert visible(tmp_path / "grids") == ["y"]
    assert (tmp_path / "notes").exists()


def test_a_users_own_file_is_never_replaced(tmp_path):
    (tmp_path / "text").write_text("transcripts")
    with pytest.raises(InputError, match="'text' is here already"):
        job(tmp_path, overwrite=True)
    assert os.listdir(tmp_path) == ["text"]


def test_an_edited_claim_deletes_nothing_outside_the_folder(tmp_path):
    job(tmp_path / "out")
    (tmp_path / "outside").touch()
    path = tmp_path / "out/.segscore/job.json"
    claim = json.loads(path.read_text())
    names = ["../outside", str(tmp_path / "outside"), ".."]
    claim["files"] |= dict.fromkeys(names, claim["files"]["grids/x"])  # both are empty
    path.write_text(json.dumps(claim | {"outputs": [*claim["outputs"], *names]}))
    job(tmp_path / "out", "y", overwrite=True)
    assert (tmp_path / "outside").exists()


def test_a_folder_that_is_being_written_is_refused(tmp_path):
    def compute(folder):
        with pytest.raises(InputError, match="another process"):
            job(tmp_path)
        return {}

    job(tmp_path, compute=compute)


def test_a_full_disk_publishes_nothing_and_keeps_checkpoints(tmp_path):
    with pytest.raises(OSError, match="full"):
        job(tmp_path, compute=failing(OSError(errno.ENOSPC, "full")))
    assert visible(tmp_path) == ["config.yaml"]
    run = job(tmp_path, compute=lambda folder: {"kept": os.listdir(folder.work)}, overwrite=True)
    assert run.metrics["kept"] == ["checkpoint"]
    assert not list(tmp_path.rglob("checkpoint"))


@pytest.mark.parametrize("moves", range(9))
def test_a_job_stopped_between_any_two_renames_resumes(tmp_path, monkeypatch, moves):
    left, replace = iter(range(moves)), Path.replace

    def stopping(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stopping)
        job(tmp_path)
    assert not (tmp_path / "metrics.json").exists()
    assert job(tmp_path).metrics["content"] == (tmp_path / "text").read_text() == "x"
    assert visible(tmp_path / "grids") == ["x"]


def test_a_refused_job_leaves_no_folder(tmp_path):
    with pytest.raises(InputError):
        job(tmp_path / "a/b", compute=failing(InputError("no")))
    assert not os.listdir(tmp_path)


def test_out_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        job(tmp_path / "file")


def test_the_default_folder_follows_the_contents_of_the_inputs(tmp_path):
    first, same, other = (job(None, content, stem=tmp_path / "run").out for content in "xxy")
    assert first == same != other


def test_without_out_the_folder_lives_as_long_as_the_run():
    run = job(None)
    out = run.out
    assert (out / "text").read_text() == "x"
    del run
    gc.collect()
    assert not out.exists()


def test_threads_bounds_torch_and_blas_only_during_the_job(tmp_path):
    import numpy  # noqa: F401
    import torch
    from threadpoolctl import threadpool_info

    def pools(folder=None):
        return {"sizes": [torch.get_num_threads(), *(p["num_threads"] for p in threadpool_info())]}

    before = pools()
    assert set(job(tmp_path, compute=pools, threads=1).metrics["sizes"]) == {1}
    assert pools() == before


def test_overwrite_keeps_a_users_file_under_a_name_that_the_old_job_did_not_use(tmp_path):
    def only_text(folder):
        (folder.staged / "text").touch()
        return {}

    job(tmp_path, compute=only_text)
    (tmp_path / "grids").write_text("mine")
    with pytest.raises(InputError, match="'grids' is here already"):
        job(tmp_path, "y", overwrite=True)
    assert (tmp_path / "grids").read_text() == "mine"


def test_a_refused_overwrite_leaves_the_old_results(tmp_path):
    job(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="no lexicon"):
        job(tmp_path, "y", compute=failing(InputError("no lexicon")), overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("key", "inside"), [("model", ""), ("lm", "text"), ("corpus", "grids/x")])
def test_a_job_never_replaces_its_own_input(tmp_path, key, inside):
    job(tmp_path)
    keys = {"model": "m", "corpus": "c", key: tmp_path / inside}
    config = configure("decode", **keys, out=tmp_path, overwrite=True)
    with pytest.raises(InputError, match=f"{key}= is among the results"):
        run_folder(config, ["text"]).__enter__()
    assert visible(tmp_path) == ["config.yaml", "grids", "metrics.json", "text"]


def test_the_report_of_replaced_results_goes_with_them(tmp_path):
    job(tmp_path)
    (tmp_path / "report.html").write_bytes(seal_page(b"page"))
    job(tmp_path, "y", overwrite=True)
    assert "report.html" not in visible(tmp_path)
    (tmp_path / "report.html").write_bytes(seal_page(b"page").replace(b"page", b"edited"))
    job(tmp_path, "z", overwrite=True)
    assert "report.html" in visible(tmp_path)


def test_a_folder_of_a_later_format_is_refused(tmp_path):
    job(tmp_path)
    path = tmp_path / ".segscore/job.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    with pytest.raises(InputError, match="Upgrade segscore"):
        job(tmp_path, overwrite=True)


@pytest.mark.parametrize("name", ["text", "grids/x", "config.yaml", "metrics.json"])
@pytest.mark.parametrize("deleted", [False, True])
def test_an_edited_result_is_named_and_overwrite_keeps_it(tmp_path, name, deleted):
    job(tmp_path)
    (tmp_path / name).write_text("edited")
    if deleted:
        (tmp_path / ("grids/x" if name == "text" else "text")).unlink()
    with pytest.raises(InputError, match=f"edited or damaged .*: {name}. .*overwrite=true"):
        job(tmp_path)
    job(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() != "edited"
    assert (tmp_path / ".segscore/edited/1" / name).read_text() == "edited"


def test_a_result_that_is_edited_while_the_job_runs_stays(tmp_path):
    job(tmp_path)
    (tmp_path / "grids/x").unlink()
    with pytest.raises(InputError, match=r"edited or damaged .*: text"):
        job(tmp_path, compute=lambda folder: {"size": (tmp_path / "text").write_text("edited")})
    assert (tmp_path / "text").read_text() == "edited"


def test_a_users_file_in_a_results_way_costs_neither_it_nor_the_old_results_nor_the_work(tmp_path):
    job(tmp_path)
    (tmp_path / "grids/y").write_text("mine")
    with pytest.raises(InputError, match="'grids/y' is here already"):
        job(tmp_path, "y", overwrite=True)
    assert (tmp_path / "text").read_text() == "x"
    (tmp_path / "grids/y").rename(tmp_path / "grids/mine")
    job(tmp_path, "y", compute=lambda folder: {}, overwrite=True)
    assert (tmp_path / "text").read_text() == "y"
    assert visible(tmp_path / "grids") == ["mine", "y"]


def test_no_link_is_followed(tmp_path):
    out = job(tmp_path / "out").out
    for name in ("text", "grids"):
        (out / name).symlink_to((out / name).rename(tmp_path / name))
    with pytest.raises(InputError, match="'grids' is here already"):
        job(out, "y", overwrite=True)
    (out / "grids").unlink()
    job(out, "y", overwrite=True)
    assert (tmp_path / "text").read_text() == "x"
    assert visible(tmp_path / "grids") == ["x"]


def test_discard_leaves_the_users_files_and_a_later_job_may_share_their_folder(tmp_path):
    discard(job(tmp_path / "plain").out)
    out = job(tmp_path / "used").out
    (out / "text").write_text("edited")
    (out / "grids/notes").write_text("mine")
    discard(out)
    assert (visible(tmp_path), visible(out)) == (["used"], ["grids"])
    job(out, "y")
    assert visible(out / "grids") == ["notes", "y"]
    assert (out / ".segscore/edited/1/text").read_text() == "edited"


def test_a_folder_that_was_placed_early_is_the_jobs_own(tmp_path):
    def compute(folder):
        (folder.staged / "grids").mkdir(exist_ok=True)
        (folder.staged / "grids/early").write_text("early")
        assert (folder.place("grids") / "early").read_text() == "early"
        raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            job(tmp_path, compute=compute)
    job(tmp_path, "y", overwrite=True)
    assert visible(tmp_path / "grids") == ["y"]


def test_a_job_that_the_user_put_in_place_of_a_nested_one_stays(tmp_path):
    job(tmp_path, compute=lambda folder: job(tmp_path / "grids").metrics)
    job(tmp_path / "grids", "mine", overwrite=True)
    job(tmp_path, "y", compute=lambda folder: {}, overwrite=True)
    assert (tmp_path / "grids/text").read_text() == "mine"


def test_another_versions_results_are_computed_again(tmp_path, monkeypatch, caplog):
    assert job(tmp_path).metrics["version"] == segscore.version.VERSION
    monkeypatch.setattr(folders, "digest_code", lambda: "later")
    assert job(tmp_path, compute=lambda folder: {"again": True}).metrics["again"]
    assert "another version of segscore" in caplog.text


def make_format_1(out):
    job(out)
    (out / "grids").rename(out / "textgrids")
    (out / "textgrids/x").rename(out / "textgrids/a.TextGrid")
    (out / "textgrids/a.wav").write_text("mine")
    path = out / ".segscore/job.json"
    names = ["text", "textgrids"]
    claim = {"job": json.loads(path.read_text())["job"], "outputs": names, "written": names}
    path.write_text(json.dumps(claim | {"format_version": 1}))


def test_a_finished_run_of_format_1_opens_and_its_files_count_as_edited(tmp_path, caplog):
    make_format_1(tmp_path)
    assert job(tmp_path, compute=failing(AssertionError())).metrics["content"] == "x"
    assert "an earlier release's results" in caplog.text
    (tmp_path / "metrics.json").write_text("")
    with pytest.raises(InputError, match=r"metrics\.json: the file is damaged; overwrite=true"):
        job(tmp_path)
    (tmp_path / "text").unlink()
    with pytest.raises(InputError, match=r"earlier release.*textgrids/a\.TextGrid"):
        job(tmp_path)
    job(tmp_path, overwrite=True)
    assert visible(tmp_path / "textgrids") == ["a.wav"]
    assert visible(tmp_path / ".segscore/edited/1/textgrids") == ["a.TextGrid"]


def test_what_format_1_had_set_aside_is_kept(tmp_path):
    make_format_1(tmp_path)
    (tmp_path / ".segscore/replaced").mkdir()
    (tmp_path / "textgrids").rename(tmp_path / ".segscore/replaced/textgrids")
    job(tmp_path, overwrite=True)
    assert [file.read_text() for file in tmp_path.rglob("a.wav")] == ["mine"]


def test_a_run_of_format_2_is_known_file_by_file(tmp_path):
    """The fixture is never edited. It is a finished job with another one in `grids`."""
    out = Path(shutil.copytree(FIXTURES / "run-v2", tmp_path / "out"))
    (out / "grids/text").write_text("edited")
    job(out, "y", overwrite=True)
    assert [file.name for file in out.glob("**/edited/*/*")] == ["text"]
    assert visible(out / "grids") == ["y"]


def test_a_result_that_is_deleted_after_a_kill_in_publishing_is_computed_again(tmp_path):
    """Like a matrix, it is written once, and only the checkpoint says so."""

    def compute(folder):
        if not (folder.work / "done").exists():
            (folder.staged / "text").write_text("whole")
            (folder.work / "done").touch()
        return {}

    def stop_at_metrics(source, target):
        if target == tmp_path / "metrics.json":
            raise KeyboardInterrupt
        return replace(source, target)

    replace = Path.replace
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_at_metrics)
        job(tmp_path, compute=compute)
    (tmp_path / "text").unlink()
    job(tmp_path, compute=compute)
    assert (tmp_path / "text").read_text() == "whole"
