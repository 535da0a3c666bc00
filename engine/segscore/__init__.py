"""Batch scoring of speech with segment models.

The names in `__all__` are the public API; every submodule is private. They load on first use, so
that `import segscore` does not import PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from segscore.commands.align import align
    from segscore.commands.check import check
    from segscore.commands.classes import word_classes
    from segscore.commands.decode import decode
    from segscore.commands.demo import demo
    from segscore.commands.discover import discover
    from segscore.commands.distance import word_distances
    from segscore.commands.doctor import doctor
    from segscore.commands.report import make_report
    from segscore.commands.steps.distance_runs import Distances, load_distances
    from segscore.commands.steps.problems import Problem
    from segscore.commands.train import train
    from segscore.discovery.segmentation import Segmentation, linear_segmentation
    from segscore.errors import InputError
    from segscore.formats.lexicon import Lexicon, read_lexicon
    from segscore.formats.results import Hypothesis, Result, Span
    from segscore.kernels.pair_scores import EditWeights, pair_scores
    from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories, segment_scores
    from segscore.kernels.semi_markov import Graph, Path, SearchResult, semi_markov_search
    from segscore.models.model import Model
    from segscore.models.storage import load_model, save_model
    from segscore.runtime.runs import Run

_HOMES = {
    "discovery.segmentation": ("Segmentation", "linear_segmentation"),
    "errors": ("InputError",),
    "formats.lexicon": ("Lexicon", "read_lexicon"),
    "commands.align": ("align",),
    "commands.check": ("check",),
    "commands.classes": ("word_classes",),
    "commands.decode": ("decode",),
    "commands.demo": ("demo",),
    "commands.discover": ("discover",),
    "commands.distance": ("word_distances",),
    "commands.doctor": ("doctor",),
    "commands.report": ("make_report",),
    "runtime.runs": ("Run",),
    "commands.steps.distance_runs": ("Distances", "load_distances"),
    "commands.steps.problems": ("Problem",),
    "commands.train": ("train",),
    "kernels.pair_scores": ("EditWeights", "pair_scores"),
    "kernels.segment_scores": ("Gaussians", "Tables", "Trajectories", "segment_scores"),
    "kernels.semi_markov": ("Graph", "Path", "SearchResult", "semi_markov_search"),
    "models.model": ("Model",),
    "models.storage": ("load_model", "save_model"),
    "formats.results": ("Hypothesis", "Result", "Span"),
}

__all__ = [
    "Distances", "EditWeights", "Gaussians", "Graph", "Hypothesis", "InputError", "Lexicon",
    "Model", "Path", "Problem", "Result", "Run", "SearchResult", "Segmentation", "Span", "Tables",
    "Trajectories", "align", "check", "decode", "demo", "discover", "doctor", "linear_segmentation",
    "load_distances", "load_model", "make_report", "pair_scores", "read_lexicon", "save_model",
    "segment_scores", "semi_markov_search", "train", "word_classes", "word_distances",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
