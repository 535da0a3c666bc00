"""Trajectories as named arrays, for a model's file or a checkpoint."""

import dataclasses

import numpy as np
import torch

from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories

_BANK_ARRAYS = ("counts", "log_weights", "durations", "state_weights", "states")


def pack_bank(bank: Trajectories) -> dict[str, np.ndarray]:
    parts = {f.name: getattr(bank.emissions, f.name) for f in dataclasses.fields(bank.emissions)}
    parts |= {key: getattr(bank, key) for key in _BANK_ARRAYS}
    return {key: part.numpy() for key, part in parts.items() if part is not None}


def unpack_bank(arrays: dict[str, np.ndarray], sampling: str, reduce: str) -> Trajectories:
    parts = {key: torch.tensor(array) for key, array in arrays.items()}
    kind = Tables if "codebook" in parts else Gaussians
    emissions = kind(*(parts.pop(field.name) for field in dataclasses.fields(kind)))
    return Trajectories(emissions, **parts, sampling=sampling, reduce=reduce)
