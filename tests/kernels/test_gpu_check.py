"""The verdicts and the report of `scripts/gpu-check`. Its steps take too long for the suite."""

import importlib
import math
import os
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from segscore import Result, Span

SCRIPTS = Path(__file__).parents[2] / "scripts"
WORDS = tuple(Span(word, i / 2, 0.5, 1.0, 0.9) for i, word in enumerate(["go", "on", "then"]))
HEARD = Result("a", "speaker", 1.5, -1500.0, WORDS, ())


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return lambda name: importlib.import_module(f"gpu_check.{name}")


@pytest.mark.parametrize(
    ("found", "differs_in"),
    [
        ([replace(HEARD, score=-1500.001)], None),
        ([replace(HEARD, score=-1500.5)], "scores"),
        ([replace(HEARD, score=math.nan)], "scores"),
        ([replace(HEARD, words=WORDS[:2])], "words that differ"),
        ([replace(HEARD, words=(WORDS[0]._replace(duration=0.49), *WORDS[1:]))], "moved"),
        ([replace(HEARD, words=(WORDS[0]._replace(confidence=0.8), *WORDS[1:]))], "confidence"),
        ([], "missing"),
    ],
)
def test_only_rounding_passes_for_the_cpus_result(found, differs_in, load):
    differences = load("comparisons").compare_results(found, [HEARD])
    failed = [each.subject for each in differences if not each.is_rounding]
    assert [differs_in in subject for subject in failed] == ([True] if differs_in else [])


@pytest.mark.parametrize(
    ("ending", "seconds", "verdict"),
    [
        ("pass", 60, "| step | ok"),
        ("raise SystemExit('no such card')", 60, "no such card"),
        ("import os; os.kill(os.getpid(), 9)", 60, "FAILED with status -9"),
        ("import time; time.sleep(60)", 2, "FAILED: out of time"),
    ],
)
def test_a_step_that_crashes_or_hangs_leaves_what_it_had_said(
    ending, seconds, verdict, load, tmp_path
):
    supervisor = load("supervisor")
    report = supervisor.Report(tmp_path / "report.md", "Check", ["step", "next"])
    command = [sys.executable, "-S", "-c", f"print('so far so good'); {ending}"]
    assert supervisor.run_step(report, "step", command, seconds, os.environ) == (ending == "pass")
    written = (tmp_path / "report.md").read_text()
    assert verdict in written and "so far so good" in written and "| next | not started" in written


def test_every_step_exists_and_finds_what_it_imports(load):
    steps = load("steps")
    assert all(callable(getattr(steps, name)) for name in load("supervisor").LIMITS)
