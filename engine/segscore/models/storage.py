"""A model as a folder with `model.json` and `model.safetensors`. Loading runs no code from it."""

import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Container
from operator import index
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch

from segscore.errors import InputError, require_choice
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.features.front_ends import FrontEnd, make_front_end
from segscore.formats.writing import write_together
from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import FIRST_UNIT, ContextDependency, ContextRule
from segscore.models.model import DecodingDefaults, Model, Tandem
from segscore.models.sources import PhonemicSources
from segscore.settings.features import FeatureSettings
from segscore.settings.fields import Settings
from segscore.settings.keys import keys_of
from segscore.settings.search import Decoding
from segscore.settings.training import UNIT_SCHEMES
from segscore.text.letters import Alphabet

FORMAT_VERSION = 3
_BUNDLED = Path(__file__).parents[1] / "bundled"
_BANK_ARRAYS = ("counts", "log_weights", "durations", "state_weights", "states")
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    safetensors.SafetensorError,
)
_LEAST_LM_WEIGHT = 1e-3  # confidences are scaled by its inverse
_MOST_WEIGHT = 1e6  # of one arc, so that float32 sums of them stay finite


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
        path = _BUNDLED / "english"
    if path.name in ("model.json", "model.safetensors") and path.is_file():
        path = path.parent
    files = []
    for name in ("model.safetensors", "model.json"):
        try:
            files.append((path / name).read_bytes())
        except OSError as error:
            cause = (
                f"cannot read its {name}: {error.strerror}" if path.exists() else "no such folder"
            )
            raise InputError(f"not a model: {cause}", path) from None
    return model_from_bytes(files[0], files[1], path)


def model_hash(model: Model) -> str:
    return hashlib.sha256(model_bytes(model)[1]).hexdigest()  # the JSON holds the tensors' digest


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
        header |= newer | {"format_version": 3, "network": dataclasses.asdict(model.network.shape)}
    if model.alphabet:
        header["alphabet"] = dataclasses.asdict(model.alphabet)
    lines = (
        f'"{k}": {json.dumps(v, ensure_ascii=False, default=sorted)}' for k, v in header.items()
    )
    return tensors, ("{\n" + ",\n".join(lines) + "\n}\n").encode()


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


def pack_bank(bank: Trajectories) -> dict[str, np.ndarray]:
    parts = {f.name: getattr(bank.emissions, f.name) for f in dataclasses.fields(bank.emissions)}
    parts |= {key: getattr(bank, key) for key in _BANK_ARRAYS}
    return {key: part.numpy() for key, part in parts.items() if part is not None}


def unpack_bank(arrays: dict[str, np.ndarray], sampling: str, reduce: str) -> Trajectories:
    parts = {key: torch.tensor(array) for key, array in arrays.items()}
    kind = Tables if "codebook" in parts else Gaussians
    emissions = kind(*(parts.pop(field.name) for field in dataclasses.fields(kind)))
    return Trajectories(emissions, **parts, sampling=sampling, reduce=reduce)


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
        _check_header(header)
        return _check_model(_build_model(header, safetensors.numpy.load(tensors)))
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
    entries = {
        word: tuple(Pronunciation(tuple(phones.split(" ")), float(w)) for phones, w in variants)
        for word, variants in header["lexicon"].items()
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


def _check_header(header: dict[str, Any]) -> None:
    """Check the values that a user may edit, by the rules of the keys that set them."""
    decoding = dataclasses.asdict(DecodingDefaults(**header.get("decoding", {})))
    _check_values(Decoding, decoding, optional=["stride"])
    _check_values(Decoding, {"duration_weight": header["duration_weight"]})
    _check_values(FeatureSettings, header["front_end"], optional=header["front_end"])
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError("its format_version does not exist")
    if not all(header["lexicon"].values()):
        raise InputError("its lexicon has a word with no pronunciation")
    require_choice("units", header["units"], UNIT_SCHEMES)
    if decoding["lm_weight"] < _LEAST_LM_WEIGHT:
        cause = f"its lm_weight scales confidences, so the least is {_LEAST_LM_WEIGHT}"
        raise InputError(f"{cause}. For a job without the LM's scores, give it lm_weight=0")
    if not abs(header.get("pause_cost", 0)) < _MOST_WEIGHT:
        raise InputError("its pause_cost is not a usable number")
    if not isinstance(header.get("across_words", False), bool):
        raise InputError("its across_words is not true or false")
    names = [header["family"], *header["unit_names"], *(header["source_symbols"] or ())]
    if not all(isinstance(name, str) for name in names):
        raise InputError("the name of its family, or of a unit, is not text")


def _check_values(
    group: type[Settings], values: dict[str, Any], optional: Container[str] = ()
) -> None:
    for key in keys_of(group):
        value = values.get(key.name)
        if key.name not in values or (value is None and key.optional and key.name in optional):
            continue
        kinds = (int, float) if key.kind is float else (key.kind,)
        if type(value) not in kinds:
            raise InputError(f"its {key.name} cannot be {json.dumps(value)}")
    group(**values)  # which checks their bounds


def _check_model(model: Model) -> Model:
    """The kernels check no bounds, so every index and size is checked here."""
    units = model.acoustics.units
    size = model.acoustics.emissions.shape[2]
    width = model.front_end.width
    layers = (*model.bottleneck, model.mllt)
    projected = model.network.shape.inputs if model.network else size
    if model.network and (model.network.shape.outputs, len(model.mllt)) != (size, width + 1):
        raise InputError(f"its network does not turn {width} features into {size}")
    if model.prior.shape != (2, width):
        raise InputError(f"its front end does not give the {model.prior.shape[-1]} features it had")
    rows, columns = zip(*((len(layer) - 1, *layer.shape[1:]) for layer in layers), strict=True)
    if rows[0] % (2 * width) != width or (*rows[1:], projected) != columns or len(layers) == 2:
        raise InputError(f"its projection does not turn {width} features into {size}")
    if {len(model.unit_names), len(model.unit_counts)} != {units} or units < 2:
        raise InputError(f"it does not name each of its {units} units")
    banks = [(model.acoustics, size)]
    more = 0
    if model.tandem:
        inputs, more = model.tandem.lda.shape
        banks.append((model.tandem.acoustics, more))
        if (inputs - 1) % (2 * width) != width or not (model.adapted and model.bottleneck):
            raise InputError("its tandem features do not fit the rest")
    for bank, features in banks + [(each, size + more) for each in [model.adapted] if each]:
        if bank.units != units or bank.emissions.shape[2] != features:
            raise InputError("its adapted units differ from the others")
        arrays = pack_bank(bank)
        sound = (arrays.pop("durations") < np.inf).all() and np.all(arrays.get("variances", 1) > 0)
        if not (sound and all(np.isfinite(array).all() for array in arrays.values())):
            raise InputError("it has parameters that are not numbers")
    for phone, rules in (item for slot in model.context.slots for item in slot.items()):
        for network, *_ in rules:
            most = len(network)
            if not all(
                0 <= a <= most and 0 < b <= most and 0 <= u < units for a, b, u, _ in network
            ):
                raise InputError(f"the phone {phone} has a state or unit that does not exist")
            if not all(weight < _MOST_WEIGHT for *_, weight in network):
                raise InputError(f"the phone {phone} has a weight that is not a number")
    ways = itertools.chain.from_iterable(model.lexicon.entries.values())
    if not all(way.weight < _MOST_WEIGHT for way in ways):
        raise InputError("its lexicon has a weight that is not a number")
    if model.boundaries:
        model.boundaries.check(FIRST_UNIT + len(model.phones), width)
    if lacking := set(model.lexicon.phones) - set(model.phones):
        raise InputError(f"its lexicon has the unknown phone {min(lacking)}")
    if model.alphabet and (lacking := set(model.alphabet.phones) - set(model.phones)):
        raise InputError(f"its alphabet has the unknown phone {min(lacking)}")
    return model
