"""Trained models in the store, so that the points of a sweep train each model once."""

import logging
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from segscore.formats.store import Arrays, Store, make_key, pack_json, unpack_json
from segscore.models.storage import model_bytes, model_from_bytes
from segscore.records.utterances import Failure
from segscore.training.recipe import Trained

logger = logging.getLogger(__name__)


def fetch_trained(
    train: Callable[[Path], Trained], inputs: object, work: Path, cache: Path | None
) -> Trained:
    """Return the model of these inputs as it is stored, after training it if it is not.

    Args:
        train: Trains the model, with its checkpoints in the folder that it is given.
        inputs: All that decides the model, as JSON can hold it.
        work: The job's own folder. Checkpoints stay there, so no other job resumes from them.
        cache: Where the model is kept; without one, in `work`, until the job has finished.
    """
    checkpoints = work / "training"
    reused = True

    def train_and_pack() -> Arrays:
        nonlocal reused
        reused = False
        checkpoints.mkdir(exist_ok=True)
        trained = train(checkpoints)
        tensors, description = model_bytes(trained.model)
        return {
            "tensors": np.frombuffer(tensors, np.uint8),
            "description": np.frombuffer(description, np.uint8),
            "notes": pack_json([trained.metrics, trained.failures, trained.damaged]),
        }

    store = Store((cache or work) / "models")
    arrays = store.fetch(make_key(inputs), train_and_pack)
    if reused:
        logger.info("reusing the model that was trained in %s", store.folder)
    shutil.rmtree(checkpoints, ignore_errors=True)
    metrics, failures, damaged = unpack_json(arrays["notes"])
    return Trained(
        model_from_bytes(
            arrays["tensors"].tobytes(), arrays["description"].tobytes(), store.folder
        ),
        failures=list(map(Failure._make, failures)),
        metrics=metrics,
        damaged=list(map(Failure._make, damaged)),
    )
