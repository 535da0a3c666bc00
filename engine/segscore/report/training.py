"""What the page of a training shows: each stage's likelihood and size."""

from typing import Any

from segscore.errors import InputError
from segscore.report.run_files import RunFolder
from segscore.runtime.claims import METRICS

_COUNTS = ("units", "trajectories", "states", "features")


def make_training_view(run: RunFolder) -> dict[str, Any]:
    """Gather the stages of a training. A run of version 0.1.0 has none."""
    stages = run.metrics.get("stages", [])
    if not isinstance(stages, list) or not all(map(_is_stage, stages)):
        raise InputError("the file is damaged: its stages cannot be read", run.path / METRICS)
    return {"stages": stages, "most_states": max((s["states"] for s in stages), default=0)}


def _is_stage(stage: Any) -> bool:
    return (
        isinstance(stage, dict)
        and {"stage", "log_likelihood"} <= stage.keys()
        and all(isinstance(stage.get(name), int) for name in _COUNTS)
    )
