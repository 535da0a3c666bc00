"""The checks of a stored model, which may have been edited or damaged."""

import dataclasses
import itertools
import json
from collections.abc import Container
from typing import Any

import numpy as np

from segscore.errors import InputError, require_choice
from segscore.models.banks import pack_bank
from segscore.models.context import FIRST_UNIT
from segscore.models.model import DecodingDefaults, Model
from segscore.settings.features import FeatureSettings
from segscore.settings.fields import Settings
from segscore.settings.keys import keys_of
from segscore.settings.search import Decoding
from segscore.settings.training import UNIT_SCHEMES

_LEAST_LM_WEIGHT = 1e-3  # confidences are scaled by its inverse
_MOST_WEIGHT = 1e6  # of one arc, so that float32 sums of them stay finite


def check_header(header: dict[str, Any], latest: int) -> None:
    """Check the values that a user may edit, by the rules of the keys that set them."""
    decoding = dataclasses.asdict(DecodingDefaults(**header.get("decoding", {})))
    _check_values(Decoding, decoding, optional=["stride"])
    _check_values(Decoding, {"duration_weight": header["duration_weight"]})
    _check_values(FeatureSettings, header["front_end"], optional=header["front_end"])
    if header["format_version"] not in range(1, latest + 1):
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


def check_model(model: Model) -> Model:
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
