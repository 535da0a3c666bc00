"""Any damage to a good file gives a result or an `InputError`, never another exception."""

import contextlib
import random

import pytest

from fuzzing import SAMPLES, mutated, prepared
from segscore.errors import InputError

ROUNDS = 60


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_file_is_read_soundly_or_refused(tmp_path, name):
    use, path, content = prepared(name, tmp_path)
    rng = random.Random(name)
    for _ in range(ROUNDS):
        path.write_bytes(mutated(content, rng))
        with contextlib.suppress(InputError):
            use(path)
