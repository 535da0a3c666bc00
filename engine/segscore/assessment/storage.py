"""A fit as one safetensors file, with a header in JSON. Loading runs no code from it."""

import hashlib
import json
import math
from pathlib import Path

import numpy as np
import safetensors.numpy

from segscore.assessment.scoring import EncoderName, Fit, count_measures
from segscore.errors import InputError
from segscore.formats.store import pack_json, unpack_json
from segscore.formats.writing import write_atomically
from segscore.models.acoustic import AcousticModel
from segscore.models.model import Model
from segscore.models.storage import model_bytes

FORMAT_VERSION = 1
FIT = "fit.safetensors"  # in a run folder
BUNDLED = Path(__file__).parents[1] / "bundled" / "fits"
_FORMAT = "segscore fit"
_DAMAGE = (LookupError, RecursionError, TypeError, ValueError, safetensors.SafetensorError)


def identify_model(model: AcousticModel) -> str:
    """Return the digest by which a fit knows its model. The model's words play no part."""
    if isinstance(model, Model):
        return hashlib.sha256(model_bytes(model)[0]).hexdigest()
    return model.digest()


def encode_fit(fit: Fit) -> bytes:
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "model": fit.model,
        "phones": fit.phones,
        "scale": fit.scale,
        "encoder": fit.encoder and fit.encoder._asdict(),
        "about": fit.about,
    }
    arrays = {"weights": fit.weights, "biases": fit.biases, "detector": fit.detector}
    if fit.discriminant is not None:
        arrays["discriminant"] = fit.discriminant
    arrays = {name: np.ascontiguousarray(array, np.float64) for name, array in arrays.items()}
    header["sha256"] = _digest(header, arrays)
    return safetensors.numpy.save(arrays | {"header": pack_json(header)})


def save_fit(fit: Fit, path: Path) -> None:
    write_atomically(path, encode_fit(fit))


def load_fit(path: Path) -> Fit:
    """Read a fit's file, or that in the folder of the job that made it."""
    path = path / FIT if path.is_dir() else path
    try:
        content = path.read_bytes()
    except OSError as error:
        advice = "A fit is made by assess with scores=TABLE fit=new"
        raise InputError(f"cannot be read: {error.strerror}. {advice}", path) from None
    try:
        arrays = safetensors.numpy.load(content)
        header = dict(unpack_json(arrays.pop("header")))
        is_newer = header["format"] == _FORMAT and header["format_version"] > FORMAT_VERSION
        fit = None if is_newer else _decode_fit(header, arrays)
    except _DAMAGE:
        raise InputError("this is not a fit of segscore's, or it is damaged", path) from None
    if fit is None:
        cause = f"this fit has format {header['format_version']}, and this segscore reads"
        raise InputError(f"{cause} up to {FORMAT_VERSION}: upgrade segscore", path)
    return fit


def load_bundled_fits() -> list[Fit]:
    return [load_fit(path) for path in sorted(BUNDLED.glob("*.safetensors"))]


def _decode_fit(header: dict, arrays: dict[str, np.ndarray]) -> Fit:
    if header.pop("sha256") != _digest(header, arrays):
        raise ValueError("its digest is wrong")
    encoder = None
    if named := header["encoder"]:
        encoder = EncoderName(str(named["name"]), str(named["digest"]), int(named["layer"]))
    phones, scale = tuple(header["phones"]), float(header["scale"])
    weights, biases, detector = arrays["weights"], arrays["biases"], arrays["detector"]
    discriminant = arrays["discriminant"] if encoder else None
    sound = (
        0 < scale < math.inf
        and weights.shape == (count_measures(bool(encoder)),)
        and detector.shape == (len(weights) + 1,)
        and biases.shape == (len(phones),)
        and (discriminant is None or discriminant.shape[1:] == (len(phones),))
        and all(np.isfinite(array).all() for array in arrays.values())
    )
    if not sound:
        raise ValueError("its arrays do not agree")
    model, about = header["model"], str(header["about"])
    return Fit(model, phones, scale, weights, biases, detector, encoder, discriminant, about)


def _digest(header: dict, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
