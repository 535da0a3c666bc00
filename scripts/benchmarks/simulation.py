"""The tests' means of running and compiling GPU code without a GPU, for the benchmarks."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
from cubins import compile_launches, recorded_launches
from quick_interpreter import quicken
from simulated_gpus import _place, _Rules, _tensors, simulated_gpus

__all__ = [
    "_Rules",
    "_place",
    "_tensors",
    "compile_launches",
    "quicken",
    "recorded_launches",
    "simulated_gpus",
]
