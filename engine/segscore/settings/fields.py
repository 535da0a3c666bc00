"""Dataclass fields that carry their help and their valid values."""

import dataclasses
import math
import os
import re
from typing import Any, TypeVar

from segscore.errors import InputError, require_choice

T = TypeVar("T")


def setting(
    default: T,
    doc: str,
    *,
    choices: tuple[str, ...] = (),
    least: float | None = None,
    most: float | None = None,
) -> T:
    """A field of a `Settings` dataclass. `doc` is the line that `--help` prints."""
    metadata = {"doc": doc, "choices": choices, "least": least, "most": most}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Refuses, on construction, a value outside its field's choices or range."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None and field.metadata:
                _check(field.name, value, field.metadata)


def _check(name: str, value: Any, rules: Any) -> None:
    choices, least, most = rules["choices"], rules["least"], rules["most"]
    if choices:
        require_choice(name, value, choices)
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"{name} must be a number, not nan")
    if least is not None and value < least:
        raise InputError(f"{name}={value} is too small: the least is {least}")
    if most is not None and value > most:
        raise InputError(f"{name}={value} is too large: the most is {most}")


def is_hub_name(name: str | os.PathLike[str]) -> bool:
    """Whether it reads `owner/model[@revision]`, and no `owner` here makes it a path."""
    found = re.fullmatch(r"(\w[\w.-]*)/\w[\w.-]*(@\w[\w./-]*)?", os.fspath(name), re.ASCII)
    return found is not None and not os.path.lexists(found[1])
