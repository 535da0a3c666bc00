"""A settings field seen as a key: its type, default and help, and how a value becomes that type."""

import dataclasses
import numbers
import os
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segscore.errors import InputError, suggestion
from segscore.settings.fields import Settings, is_hub_name

# Inputs that are found by name, where a path is otherwise expected.
_NAMED = {("model", "english"), ("init", "english"), ("lexicon", "cmudict"), ("queries", "cmudict")}
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
_NUMBERS: dict[type, type] = {int: numbers.Integral, float: numbers.Real}
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
}


@dataclass(frozen=True)
class Key:
    name: str
    group: type[Settings]
    field: str
    kind: type  # bool, int, float, str or Path
    optional: bool
    default: Any
    doc: str
    choices: tuple[str, ...]

    def convert(self, value: Any) -> Any:
        """`value`, from Python or as typed, in this key's type. Paths become absolute."""
        if value is None or (isinstance(value, str) and self.optional and value in ("null", "")):
            if not self.optional:
                raise InputError(f"{self.name} needs a value: {_KINDS[self.kind]}")
            return None
        try:
            if self.kind is Path:
                return self._path(os.fspath(value))
            if isinstance(value, str):
                return _TRUTHS[value.lower()] if self.kind is bool else self.kind(value)
            if isinstance(value, bool):
                if self.kind is bool:
                    return value
            elif isinstance(value, _NUMBERS[self.kind]):
                return self.kind(value)
        except (KeyError, TypeError, ValueError):
            pass
        hint = suggestion(str(value).lower(), ("true", "false")) if self.kind is bool else ""
        if isinstance(value, str) and ("," in value or "(" in value):
            hint = " To try several values, add -m."
        raise InputError(f"{self.name}={value} is not {_KINDS[self.kind]}.{hint}")

    def _path(self, text: str) -> Path:
        if (self.field.rpartition("_")[2], text) in _NAMED:
            return Path(text)
        if self.field == "model" and is_hub_name(text):
            return Path(text)
        # Shells leave `key=~/x` alone, and a file may really be called `~x`.
        return Path(text if os.path.lexists(text) else os.path.expanduser(text)).absolute()


def keys_of(group: type[Settings]) -> Iterator[Key]:
    hints = typing.get_type_hints(group)
    for field in dataclasses.fields(group):
        kind = hints[field.name]
        optional = isinstance(kind, types.UnionType)
        kind = typing.get_args(kind)[0] if optional else kind
        doc, choices = field.metadata["doc"], field.metadata["choices"]
        yield Key(field.name, group, field.name, kind, optional, field.default, doc, choices)


def spell(value: Any) -> str:
    """A value as one would type it."""
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
