import os
import signal
import sys

import numpy as np
import pytest

from segscore.errors import InputError
from segscore.runtime.pools import open_pool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks need Linux")


def filled(number):
    return os.getpid(), np.full(10_000, number), np.full(3, -number)


def test_few_tasks_stay_in_this_process_and_many_do_not():
    for tasks, here in ((3, True), (50, False)):
        with open_pool(filled, 2, tasks) as pool:
            assert {pid == os.getpid() for pid, _, _ in pool.map(range(tasks))} == {here}


def test_a_result_in_shared_memory_stays_whole_for_as_long_as_any_of_it_is_held():
    with open_pool(filled, 2, 50, slots=3) as pool:
        held = [large[5:] for _, large, _ in pool.start(range(2))]
        for number, (_, large, small) in enumerate(pool.map(range(2, 30)), 2):
            assert (large == number).all() and (small == -number).all()
        assert [set(each.tolist()) for each in held] == [{0}, {1}]
        assert len(pool._free_slots) <= 1
        del held, large
        assert len(pool._free_slots) == 3


def test_a_forks_error_is_raised_here_and_its_death_is_a_message():
    def work(number):
        if number:
            os.kill(os.getpid(), signal.SIGKILL)
        raise InputError("bad", "file", 3)

    with open_pool(work, 2, 50) as pool:
        with pytest.raises(InputError, match="file:3: bad"):
            list(pool.map([0]))
        with pytest.raises(OSError, match="killed"):
            list(pool.map([1]))
