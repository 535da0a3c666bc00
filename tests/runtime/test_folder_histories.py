"""Any history of runs, kills, refusals, edits, deletions and upgrades in one run folder."""

import contextlib
import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from segscore.errors import InputError
from segscore.runtime import folders
from segscore.runtime.options.config import configure

RESULTS = ["text", "matrix", "grids/a", "grids/b", "grids/deep/a", "test/text", "test/grids/a"]
RECORDS = ["config.yaml", "metrics.json", "test/config.yaml", "test/metrics.json"]
NEVER_RESULTS = ["notes", "grids/a.wav", "grids/deep/notes", "test/grids/notes"]
CORPORA = st.sampled_from("ab")


class Killed(BaseException):
    pass


@contextlib.contextmanager
def kill_after(changes):
    """From then on every change to the folder fails, so that nothing can tidy up."""
    count = itertools.count()

    def guard(function):
        def change(path, *arguments, **keys):
            if not str(path).endswith("lock") and next(count) >= changes:
                raise Killed
            return function(path, *arguments, **keys)

        return change

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guard(getattr(os, name)))
        yield


def expect_results(corpus, version):
    names = ["text", "matrix", f"grids/{corpus}", "grids/deep/a"]
    return {name: f"{name} of {corpus} by {version}" for name in names}


def run_job(out, corpus, version, nested, overwrite=False, refused=False):
    """Like `distance`, it stages a result once and notes that. Like `train`, it may run another."""
    config = configure("decode", model="m", corpus="c", out=out, overwrite=overwrite)
    with folders.run_folder(config, ["text", "matrix", "grids", "test"], [("c", corpus)]) as folder:
        if folder.finished:
            return
        if refused:
            raise InputError("the job finds a fault in its input")
        for name, content in expect_results(corpus, version).items():
            if not (done := folder.work / name.replace("/", "-")).exists():
                (folder.staged / name).parent.mkdir(parents=True, exist_ok=True)
                (folder.staged / name).write_text(content)
                done.touch()
        if nested:
            run_job(out / "test", corpus, version, nested=False)
        folder.publish({})


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.out = Path(tempfile.mkdtemp())
        self.version = 1
        self.mine = {}  # what the user has written, by its path
        self.replaceable = set()  # those of them that a job with overwrite=true has met
        self.numbers = itertools.count()
        self.patch = pytest.MonkeyPatch()
        self.patch.setattr(folders, "digest_code", lambda: str(self.version), raising=False)
        self.patch.setattr(os, "fsync", lambda file: None)

    def teardown(self):
        self.patch.undo()
        shutil.rmtree(self.out)

    def read_files(self):
        files = (file for file in self.out.rglob("*") if file.is_file())
        return {file.relative_to(self.out).as_posix(): file.read_text() for file in files}

    @initialize(finished=st.booleans())
    def begin(self, finished):
        if finished:
            self.run("a", overwrite=False)

    def attempt(self, corpus, overwrite, refused=False):
        if overwrite:
            self.replaceable |= {name for name in self.mine if name not in NEVER_RESULTS}
        run_job(self.out, corpus, self.version, corpus == "a", overwrite, refused)

    @rule(corpus=CORPORA, overwrite=st.booleans())
    def run(self, corpus, overwrite):
        try:
            self.attempt(corpus, overwrite)
        except InputError as error:
            named = any(name.rpartition("/")[2] in error.cause for name in self.mine)
            shared = any(f"'{name.partition('/')[0]}'" in error.cause for name in self.mine)
            assert named or shared or (not overwrite and "another job" in error.cause)
            return
        fresh = expect_results(corpus, self.version)
        if corpus == "a":
            fresh |= {f"test/{name}": content for name, content in fresh.items()}
        files = self.read_files()
        results = {name: text for name, text in files.items() if " by " in text[:30]}
        assert {name: results[name] for name in results if ".segscore" not in name} == fresh
        assert files["metrics.json"].startswith("{")

    @rule(corpus=CORPORA, overwrite=st.booleans(), changes=st.sampled_from(range(110)))
    def kill(self, corpus, overwrite, changes):
        with kill_after(changes), contextlib.suppress(InputError):
            self.attempt(corpus, overwrite)

    @rule(corpus=CORPORA, overwrite=st.booleans())
    def refuse(self, corpus, overwrite):
        with contextlib.suppress(InputError):
            self.attempt(corpus, overwrite, refused=True)

    @rule(name=st.sampled_from(RESULTS + RECORDS + NEVER_RESULTS))
    def write(self, name):
        if (self.out / name).parent.is_dir():
            self.mine[name] = f"the user's {next(self.numbers)}"
            self.replaceable.discard(name)
            (self.out / name).write_text(self.mine[name])

    @rule(name=st.sampled_from(RESULTS + RECORDS))
    def delete(self, name):
        self.mine.pop(name, None)
        (self.out / name).unlink(missing_ok=True)

    @rule()
    def upgrade(self):
        self.version += 1

    @invariant()
    def nothing_of_the_users_is_lost(self):
        files = self.read_files()
        for name, content in self.mine.items():
            kept = name in self.replaceable and content in files.values()
            assert files.get(name) == content or kept, name


TestHistory = seed(25)(History).TestCase
TestHistory.settings = settings(max_examples=40, stateful_step_count=14)
