"""A settings field seen as a key: its type, default and help, and how a value becomes that type."""

import dataclasses
import numbers
import os
import types
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from segscore.errors import InputError, suggestion
from segscore.settings.fields import Settings, is_hub_name

Group = TypeVar("Group", bound=Settings)

# What other toolkits call our keys.
_ELSEWHERE = {"dictionary": "lexicon", "dict": "lexicon", "hmm": "model", "jsgf": "grammar"}
# Inputs that are found by name, where a path is otherwise expected.
_NAMED = {
    ("model", "english"),
    ("times", "english"),
    ("times", "own"),
    ("init", "english"),
    ("fit", "new"),
    ("fit", "none"),
    ("lexicon", "cmudict"),
    ("queries", "cmudict"),
}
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
        """Turn a Python value, or typed text, into this key's type.

        Paths become absolute. An input that is already loaded, such as a `Model`, is kept as it is.
        """
        if self.kind is Path and dataclasses.is_dataclass(value):
            return value
        if value is None or (isinstance(value, str) and self.optional and value in ("null", "")):
            if not self.optional:
                raise InputError(f"{self.name} needs a value: {_KINDS[self.kind]}")
            return None
        try:
            if self.kind is Path:
                return self._resolve_path(os.fspath(value))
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

    def _resolve_path(self, text: str) -> Path:
        if (self.field.rpartition("_")[2], text) in _NAMED:
            return Path(text)
        if self.field == "model" and is_hub_name(text):
            return Path(text)
        # Shells leave `key=~/x` alone, and a file may really be called `~x`.
        return Path(text if os.path.lexists(text) else os.path.expanduser(text)).absolute()


def keys_of(group: type[Settings]) -> Iterator[Key]:
    """Yield a key for each field of a settings class."""
    hints = typing.get_type_hints(group)
    for field in dataclasses.fields(group):
        kind = hints[field.name]
        optional = isinstance(kind, types.UnionType)
        kind = typing.get_args(kind)[0] if optional else kind
        doc, choices = field.metadata["doc"], field.metadata["choices"]
        yield Key(field.name, group, field.name, kind, optional, field.default, doc, choices)


def collect_keys(groups: Iterable[type[Settings]]) -> dict[str, Key]:
    """Gather the groups' keys by name. Where two groups use one name, the later is `test_NAME`."""
    keys: dict[str, Key] = {}
    for group in groups:
        for key in keys_of(group):
            name = f"test_{key.name}" if key.name in keys else key.name
            keys[name] = dataclasses.replace(key, name=name)
    return keys


def suggest_key(typed: str, known: Iterable[str]) -> str:
    """Return ` Did you mean 'x'?` for a key that is mistyped or is another toolkit's, or ''."""
    return suggestion(_ELSEWHERE.get(typed, typed), known)


def fill_group(group: type[Group], keys: Mapping[str, Key], values: Mapping[str, Any]) -> Group:
    """Make an instance of `group` from those `values` whose `keys` are its fields."""
    own = (key for key in keys.values() if key.group is group and key.name in values)
    return group(**{key.field: values[key.name] for key in own})


def build_settings(
    groups: Sequence[type[Settings]], given: Mapping[str, Any], owner: str
) -> tuple[Any, ...]:
    """Convert and check keyword arguments as a command does its keys.

    Args:
        groups: The settings classes whose fields may be given.
        given: Values by key. A key that is left out has its default.
        owner: What takes the keys, such as "Aligner". Messages name it.

    Returns:
        An instance of each group, in the order of `groups`.

    Raises:
        InputError: A key is unknown, or its value cannot be used.
    """
    keys = collect_keys(groups)
    values = {}
    for name, value in given.items():
        if name not in keys:
            hint = suggest_key(name, keys) or f" Its keys are {', '.join(keys)}."
            raise InputError(f"{owner} has no key '{name}'.{hint}")
        values[name] = keys[name].convert(value)
    return tuple(fill_group(group, keys, values) for group in groups)


def spell(value: Any) -> str:
    """Write a value as one would type it."""
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
