"""Ctrl-C at the moments when Python would lose it."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks need Linux")

PROGRAM = """
import os, signal, sys, time
from segscore import cli
from segscore.runtime.pools import Pool

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

def press():
    os.killpg(0, signal.SIGINT)
    time.sleep(0.05)

class Finalised:
    def __del__(self):
        press()

def while_forking():
    os.register_at_fork(after_in_parent=press)
    Pool([abs] * 2)

def while_spawning():
    pool = Pool([abs] * 2, environment={})
    try:
        press()
    finally:
        pool.close()

def in_a_finaliser():
    Finalised()
    for _ in range(3000):
        time.sleep(0.01)
    print("went on")

def turned_into_another_error():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("a library failed to load") from None

cli._dispatch = lambda words: globals()[words[0]]() or 0
cli.main()
"""


@pytest.mark.parametrize(
    "moment", ["while_forking", "while_spawning", "in_a_finaliser", "turned_into_another_error"]
)
def test_ctrl_c_gives_one_line_and_status_130(moment):
    command = [sys.executable, "-c", PROGRAM, moment]
    ended = subprocess.run(command, capture_output=True, text=True, process_group=0, timeout=60)
    assert (ended.returncode, ended.stdout) == (130, "")
    (line,) = ended.stderr.splitlines()
    assert line.startswith("segscore: interrupted.")
