import subprocess
import sys

import numpy as np
import pytest

from segscore.kernels.compiling import bare_kernel, kernel

SCRIPT = """
from segscore.kernels.compiling import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_misses.values()))
"""


@bare_kernel
def scaled(values, i, factor, negate):
    return -factor * values[i] if negate else factor * values[i]


@kernel
def uses(whole, real):
    return scaled(whole, 0, 2, False), scaled(whole, 1, 3, True), scaled(real, 1, 0.5, False)


def test_a_kernel_is_right_for_each_callers_types_and_constants_and_for_python():
    assert uses(np.array([5, 7]), np.array([0, 3], np.float32)) == (10, -21, 1.5)
    assert scaled(np.array([4]), 0, 2, True) == -8


def test_of_processes_that_start_together_one_compiles(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    command = [sys.executable, str(tmp_path / "job.py")]
    jobs = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert sorted(job.communicate()[0] for job in jobs) == ["42 0\n", "42 1\n"]


HELPER = """
from segscore.kernels.compiling import merged_kernel

@merged_kernel
def scale(x):
    return {} * x
"""
CALLER = """
import numba
{}
from own.helper import scale
from segscore.kernels.compiling import kernel

@kernel
def call(x):
    return scale(x)
"""


@pytest.mark.parametrize(
    "version",
    ["", "numba.version_info = numba.version_info._replace(short=(0, 1))"],
    ids=["installed", "public API alone"],
)
def test_the_cache_goes_stale_when_a_helper_in_another_file_changes(version, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/caller.py").write_text(CALLER.format(version))
    code = "from own.caller import call; print(call(7), sum(call.stats.cache_hits.values()))"

    def run(factor):
        (tmp_path / "own/helper.py").write_text(HELPER.format(factor))
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)

    assert [run(factor) for factor in (2, 2, 30)] == ["14 0\n", "14 1\n", "210 0\n"]
