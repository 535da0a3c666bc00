"""Batch scoring of speech with segment models.

The names in `__all__` are the public API; every submodule is private. They load on first use, so
that `import segscore` does not import PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from segscore.discovery.segmentation import Segmentation, linear_segmentation
    from segscore.errors import InputError
    from segscore.formats.lexicon import Lexicon, read_lexicon
    from segscore.jobs.align import align
    from segscore.jobs.check import check
    from segscore.jobs.classes import word_classes
    from segscore.jobs.decode import decode
    from segscore.jobs.demo import demo
    from segscore.jobs.discover import discover
    from segscore.jobs.distance import word_distances
    from segscore.jobs.doctor import doctor
    from segscore.jobs.report import make_report
    from segscore.jobs.running.runs import Run
    from segscore.jobs.steps.distance_runs import Distances, load_distances
    from segscore.jobs.steps.problems import Problem
    from segscore.jobs.train import train
    from segscore.kernels.pair_scores import EditWeights, pair_scores
    from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories, segment_scores
    from segscore.kernels.semi_markov import Graph, Path, SearchResult, semi_markov_search
    from segscore.models.model import Model
    from segscore.models.storage import load_model, save_model
    from segscore.search.results import Hypothesis, Result, Span

_HOMES = {
    "discovery.segmentation": ("Segmentation", "linear_segmentation"),
    "errors": ("InputError",),
    "formats.lexicon": ("Lexicon", "read_lexicon"),
    "jobs.align": ("align",),
    "jobs.check": ("check",),
    "jobs.classes": ("word_classes",),
    "jobs.decode": ("decode",),
    "jobs.demo": ("demo",),
    "jobs.discover": ("discover",),
    "jobs.distance": ("word_distances",),
    "jobs.doctor": ("doctor",),
    "jobs.report": ("make_report",),
    "jobs.running.runs": ("Run",),
    "jobs.steps.distance_runs": ("Distances", "load_distances"),
    "jobs.steps.problems": ("Problem",),
    "jobs.train": ("train",),
    "kernels.pair_scores": ("EditWeights", "pair_scores"),
    "kernels.segment_scores": ("Gaussians", "Tables", "Trajectories", "segment_scores"),
    "kernels.semi_markov": ("Graph", "Path", "SearchResult", "semi_markov_search"),
    "models.model": ("Model",),
    "models.storage": ("load_model", "save_model"),
    "search.results": ("Hypothesis", "Result", "Span"),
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
