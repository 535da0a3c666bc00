import json
import os
import subprocess
import sys

import pytest
import torch

from segscore import cli
from segscore.commands.doctor import doctor
from segscore.kernels import guard
from segscore.kernels.semi_markov import numba_backend


def outcomes(run):
    return {check["subject"]: check["outcome"] for check in run.metrics["checks"]}


def test_a_sound_machine_passes_and_its_versions_are_kept(tmp_path, capsys):
    assert cli.run(["doctor", f"out={tmp_path / 'out'}"]) == 0
    printed = capsys.readouterr().out
    assert "every check passed" in printed and "ok      pair scores with" in printed
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert torch.__version__.startswith(metrics["versions"]["torch"])


def test_a_missing_gpu_is_one_failed_check_among_the_others(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    run = doctor(device="cuda")
    assert [name for name, outcome in outcomes(run).items() if outcome != "ok"] == [
        "finding the device"
    ]
    assert run.status == 2 and "search with numba on cpu" in outcomes(run)


def test_a_broken_cpu_kernel_is_named(monkeypatch):
    monkeypatch.delattr(numba_backend, "Forward")
    run = doctor(device="cpu")
    assert run.status == 2 and outcomes(run)["search with numba on cpu"] == "failed"


@pytest.mark.parametrize(
    ("backend", "outcome", "status"), [("auto", "slow", 3), ("triton", "failed", 2)]
)
def test_each_gpu_is_listed_with_the_guards_verdict(backend, outcome, status, gpus):
    guard._verdicts[torch.device("cuda:1")]["search"] = "no C compiler"
    run = doctor(backend=backend)
    faults = {name: found for name, found in outcomes(run).items() if found != "ok"}
    assert faults == {"search with triton on cuda:1": outcome} and run.status == status
    assert run.metrics["devices"]["cuda:0"] == "Simulated, sm_80, 8 GiB"


def test_a_torchaudio_built_for_another_torch_is_a_message(tmp_path):
    (tmp_path / "torchaudio").mkdir()
    (tmp_path / "torchaudio" / "__init__.py").write_text(
        "raise OSError('libcudart.so.13: no file')"
    )
    done = subprocess.run(
        [sys.executable, "-m", "segscore", "doctor", "device=cpu", "backend=torch"],
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "does not load beside torch" in done.stdout and "libcudart.so.13" in done.stdout
    assert "ok      search with torch on cpu" in done.stdout
