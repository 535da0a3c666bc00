"""A model as a folder with `model.json` and `model.safetensors`. Loading runs no code from it."""

import dataclasses
import hashlib
import json
import os
from operator import index
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch

from segscore.errors import InputError, suggestion
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.features.front_ends import FrontEnd, make_front_end
from segscore.formats.collector import pause_collector
from segscore.formats.writing import write_together
from segscore.kernels.segment_scores import Trajectories
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.banks import pack_bank, unpack_bank
from segscore.models.boundaries import BoundaryModel
from segscore.models.checks import check_header, check_model
from segscore.models.context import ContextDependency, ContextRule
from segscore.models.model import DecodingDefaults, Model, Tandem
from segscore.models.sources import PhonemicSources
from segscore.settings.features import FeatureSettings
from segscore.text.letters import Alphabet

FORMAT_VERSION = 3
ENGLISH = Path(__file__).parents[1] / "bundled" / "english"
_OPTIONAL_SIZES = ("taps", "summaries")
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    safetensors.SafetensorError,
)


def save_model(model: Model, folder: str | os.PathLike[str]) -> None:
    """Write `model.json` and `model.safetensors`.

    Args:
        model: The model to save.
        folder: It is made if need be. A model of segscore's in it is replaced, but another
            program's files of the same names are refused.
    """
    header_path = Path(folder, "model.json")
    tensors_path = Path(folder, "model.safetensors")
    if _is_foreign(header_path, tensors_path):
        cause = "this folder holds a model that segscore did not write. Choose another."
        raise InputError(cause, folder)
    tensors, header = model_bytes(model)
    Path(folder).mkdir(parents=True, exist_ok=True)
    # The header comes first, so that what a killed writer leaves is known for ours.
    write_together({header_path: header, tensors_path: tensors})


def _is_foreign(header_path: Path, tensors_path: Path) -> bool:
    try:
        return "tensors_sha256" not in json.loads(header_path.read_bytes())
    except FileNotFoundError:
        return tensors_path.exists()
    except (ValueError, TypeError):  # damaged
        return False


def load_model(folder: str | os.PathLike[str]) -> Model:
    """Read the model in `folder`. The name `english` is the bundled model."""
    path = Path(folder)
    if os.fspath(folder) == "english" and not (path / "model.json").exists():
        path = ENGLISH
    if path.name in ("model.json", "model.safetensors") and path.is_file():
        path = path.parent
    files = []
    for name in ("model.safetensors", "model.json"):
        try:
            files.append((path / name).read_bytes())
        except OSError as error:
            cause = f"cannot read its {name}: {error.strerror}"
            if not path.exists():
                hint = suggestion(path.name.lower(), ["english"])
                cause = f"no such folder.{hint}" if hint else "no such folder"
            raise InputError(f"not a model: {cause}", path) from None
    return model_from_bytes(files[0], files[1], path)


def model_hash(model: Model) -> str:
    return hashlib.sha256(model_bytes(model)[1]).hexdigest()  # the JSON holds the tensors' digest


@pause_collector()
def model_bytes(model: Model) -> tuple[bytes, bytes]:
    """Return the contents of `model.safetensors` and `model.json`."""
    arrays: dict[str, Any] = {"prior": model.prior, "projection": model.mllt}
    arrays["unit_counts"] = model.unit_counts
    for name in ("acoustics", "adapted"):
        if bank := getattr(model, name):
            arrays |= {f"{name}.{key}": part for key, part in pack_bank(bank).items()}
    arrays |= {f"network.{number}": layer for number, layer in enumerate(model.bottleneck)}
    if model.network:
        arrays |= {f"frame_network.{k}": part for k, part in model.network.pack().items()}
    front = model.front_end
    encoder = {}
    if isinstance(front, EncoderFrontEnd):
        arrays["encoder.lda"] = front.lda
        encoder["encoder"] = {"name": front.name, "digest": front.digest, "layer": front.layers[0]}
    if model.tandem:
        arrays["tandem_lda"] = model.tandem.lda
        arrays |= {f"tandem.{k}": part for k, part in pack_bank(model.tandem.acoustics).items()}
    if model.sources:
        arrays |= {f"sources.{key}": table for key, table in model.sources.arrays().items()}
    if model.boundaries:
        arrays |= {f"boundaries.{key}": part for key, part in model.boundaries.arrays().items()}
    tensors = safetensors.numpy.save(
        {name: np.ascontiguousarray(torch.as_tensor(a).numpy()) for name, a in arrays.items()}
    )
    header = {
        "format_version": 2,
        "family": model.family,
        "units": model.units,
        "front_end": dataclasses.asdict(model.front_end.settings),
        "sampling": model.acoustics.sampling,
        "reduce": model.acoustics.reduce,
        "duration_weight": float(model.duration_weight),
        "tensors_sha256": hashlib.sha256(tensors).hexdigest(),
        "unit_names": model.unit_names,
        "source_symbols": model.sources and model.sources.symbols,
        "spelling": [
            {phone: [r if r.places else r[:3] for r in rules] for phone, rules in slot.items()}
            for slot in model.context.slots
        ],
        "lexicon": {
            word: [(" ".join(phones), weight) for phones, weight in variants]
            for word, variants in model.lexicon.entries.items()
        },
    }
    context = model.context
    newer = {
        "across_words": context.across_words,
        "pause_cost": float(context.pause_cost),
        "decoding": dataclasses.asdict(model.decoding),
    }
    header |= newer | encoder if encoder or _needs_version_2(model) else {"format_version": 1}
    if model.network:
        header |= newer | {"format_version": 3, "network": _describe_shape(model.network.shape)}
    if model.alphabet:
        header["alphabet"] = dataclasses.asdict(model.alphabet)
    lines = (
        f'"{k}": {json.dumps(v, ensure_ascii=False, default=sorted)}' for k, v in header.items()
    )
    return tensors, ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _describe_shape(shape: NetworkShape) -> dict[str, int]:
    """An optional size is left out at its default, so that a model's hash stays what it was."""
    sizes = dataclasses.asdict(shape).items()
    return {k: v for k, v in sizes if k not in _OPTIONAL_SIZES or v != getattr(NetworkShape, k)}


def _needs_version_2(model: Model) -> bool:
    """Any other model is written as version 1, so that its hash stays what it was."""
    context = model.context
    width = model.front_end.width
    rules = (rule for slot in context.slots for own in slot.values() for rule in own)
    return (
        model.mllt.shape != (width + 1, width)
        or bool(model.bottleneck or model.boundaries or model.alphabet)
        or model.decoding != DecodingDefaults()
        or bool(context.across_words or context.pause_cost)
        or any(rule.places for rule in rules)
    )


@pause_collector()
def model_from_bytes(tensors: bytes, text: bytes, path: Path) -> Model:
    """Check the two files' contents, and make the model. Messages name the folder `path`."""
    try:
        header = json.loads(text)
        if b"\\u" in text:  # JSON can escape half of a surrogate pair, which no file can hold
            json.dumps(header, ensure_ascii=False).encode()
        version = header["format_version"]
        if version > FORMAT_VERSION:
            cause = f"the model has format version {version}, but this segscore reads up to"
            raise InputError(f"{cause} {FORMAT_VERSION}. Upgrade segscore.", path / "model.json")
        if hashlib.sha256(tensors).hexdigest() != header["tensors_sha256"]:
            cause = "the model is damaged: this file is not the one that model.json was saved with"
            raise InputError(cause, path / "model.safetensors")
        check_header(header, FORMAT_VERSION)
        return check_model(_build_model(header, safetensors.numpy.load(tensors)))
    except _DAMAGE as error:
        if isinstance(error, InputError) and error.path:
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"the model is damaged: {cause}", path / "model.json") from None


def _build_model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    def bank(name: str) -> Trajectories:
        return unpack_bank(under(f"{name}."), header["sampling"], header["reduce"])

    def rule(network: Any, *sides: Any) -> ContextRule:
        arcs = tuple((index(a), index(b), index(unit), float(w)) for a, b, unit, w in network)
        return ContextRule(arcs, *(None if side is None else frozenset(side) for side in sides))

    slots = (
        {p: tuple(rule(*r) for r in rules) for p, rules in s.items()} for s in header["spelling"]
    )
    new = tuple.__new__  # a third of the time of calling Pronunciation
    entries = {
        word: tuple([new(Pronunciation, (tuple(said.split(" ")), float(w))) for said, w in ways])
        for word, ways in header["lexicon"].items()
    }
    symbols = header["source_symbols"]
    lda = arrays.get("tandem_lda")
    layers = len(under("network."))
    return Model(
        family=header["family"],
        front_end=_build_front_end(header, arrays),
        prior=arrays["prior"],
        mllt=torch.tensor(arrays["projection"]),
        acoustics=bank("acoustics"),
        duration_weight=float(header["duration_weight"]),
        unit_names=tuple(header["unit_names"]),
        unit_counts=arrays["unit_counts"],
        context=ContextDependency(
            tuple(slots), bool(header.get("across_words")), float(header.get("pause_cost", 0))
        ),
        lexicon=Lexicon(entries),
        units=header["units"],
        adapted=bank("adapted") if under("adapted.") else None,
        sources=PhonemicSources.from_arrays(symbols, under("sources.")) if symbols else None,
        network=FrameNetwork.unpack(NetworkShape(**shape), under("frame_network."))
        if (shape := header.get("network"))
        else None,
        bottleneck=tuple(torch.tensor(arrays[f"network.{i}"]) for i in range(layers)),
        tandem=Tandem(torch.tensor(lda), bank("tandem")) if lda is not None else None,
        decoding=DecodingDefaults(**header.get("decoding", {})),
        boundaries=BoundaryModel.from_arrays(timing) if (timing := under("boundaries.")) else None,
        alphabet=_build_alphabet(**header["alphabet"]) if "alphabet" in header else None,
    )


def _build_alphabet(phones: list[str], tones: str) -> Alphabet:
    if not isinstance(tones, str):
        raise InputError("its alphabet's tones are not text")
    return Alphabet(tuple(phones), tones)


def _build_front_end(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> FrontEnd:
    settings = FeatureSettings(**header["front_end"])
    if not (encoder := header.get("encoder")):
        return make_front_end(settings)
    layers = (index(encoder["layer"]),)
    lda = arrays["encoder.lda"].astype(np.float32)
    return EncoderFrontEnd(settings, str(encoder["name"]), str(encoder["digest"]), layers, lda)
