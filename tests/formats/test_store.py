import logging
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from segscore.formats import store
from segscore.formats.store import Store, make_key, open_cache

ARRAYS = {"a": np.arange(12.0).reshape(3, 4).T, "empty": np.zeros((0, 2), np.int32)}


def is_whole(found):
    return found.keys() == ARRAYS.keys() and all(np.array_equal(found[k], ARRAYS[k]) for k in found)


def test_no_damage_to_an_entry_gives_other_arrays(tmp_path):
    kept = Store(tmp_path)
    kept.write("key", ARRAYS)
    assert is_whole(kept.read("key"))
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for at in range(len(whole)):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            file.write_bytes(damaged)
            assert kept.read("key") is None, at


def test_an_entry_under_another_name_is_absent(tmp_path):
    Store(tmp_path).write("one", ARRAYS)
    shutil.copy(tmp_path / "one.safetensors", tmp_path / "two.safetensors")
    assert Store(tmp_path).read("two") is None


def test_other_code_has_other_keys(monkeypatch):
    key = make_key("graph", 1)
    assert key == make_key("graph", 1) != make_key("graph", 2)
    monkeypatch.setattr(store, "digest_code", lambda: "a later release")
    assert make_key("graph", 1) != key


def test_an_entry_is_computed_once_and_repeats_its_warnings(tmp_path, caplog):
    calls = []

    def compute():
        calls.append(logging.getLogger("segscore.lm").warning("old.arpa: an odd line"))
        return ARRAYS

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: Store(tmp_path).fetch("k", compute, "old.arpa"), range(4)))
    assert len(calls) == 1 and all(map(is_whole, found))
    Store(tmp_path).fetch("k", compute, "new.arpa")
    assert caplog.messages == ["old.arpa: an odd line"] * 4 + ["new.arpa: an odd line"]


def test_the_users_cache_keeps_the_latest_and_may_be_unusable(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_USER_CACHE_BYTES", 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for key in "ab":
        open_cache(None, "graphs").fetch(key, lambda: ARRAYS)
    (kept,) = tmp_path.glob("segscore/graphs/*.safetensors")
    monkeypatch.setenv("XDG_CACHE_HOME", str(kept))
    assert is_whole(open_cache(None, "graphs").fetch("a", lambda: ARRAYS))
