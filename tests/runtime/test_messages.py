import errno
import importlib
import sys

import pytest

from segscore.runtime.messages import explain


def test_a_full_disk_and_ctrl_c_say_how_to_go_on():
    for error, status in [(OSError(errno.ENOSPC, "x"), 1), (KeyboardInterrupt(), 130)]:
        assert explain(error)[0] == status
        assert "same command again" in explain(error)[1]


def test_a_bug_keeps_its_traceback():
    assert explain(KeyError("x")) is None


def test_a_torchaudio_that_does_not_load_is_named_with_both_versions(tmp_path, monkeypatch):
    (tmp_path / "torchaudio").mkdir()
    (tmp_path / "torchaudio/__init__.py").write_text("raise OSError('libcudart.so.13: not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torchaudio", raising=False)
    with pytest.raises(OSError, match="libcudart") as caught:
        importlib.import_module("torchaudio")
    status, message = explain(caught.value)
    assert status == 2
    assert f"beside torch {importlib.metadata.version('torch')}" in message
