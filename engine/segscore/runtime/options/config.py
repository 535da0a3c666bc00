"""A command with a checked value for each of its keys."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segscore.runtime.options.commands import CIRCUMSTANCES, COMMANDS, Command, find_command
from segscore.settings.keys import Group, fill_group

PathLike = str | os.PathLike[str]
Setting = bool | int | float | PathLike | None


@dataclass(frozen=True)
class Config:
    """The name of a command, and a value for each of its keys."""

    name: str
    values: Mapping[str, Any]
    # Without `out`, the folder is this path plus the job's fingerprint; with neither, temporary.
    stem: Path | None = None
    # Wait for a busy folder rather than refuse it: two points of a sweep may be the same job.
    patient: bool = False

    @property
    def command(self) -> Command:
        return COMMANDS[self.name]

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    def pick(self, group: type[Group]) -> Group:
        """Return the keys that came from `group`, as an instance of it."""
        return fill_group(group, self.command.keys, self.values)

    def replace(self, **values: Any) -> "Config":
        return dataclasses.replace(self, values={**self.values, **values})

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the result, apart from the contents of the inputs."""
        return {
            name: self.values[name]
            for name, key in self.command.keys.items()
            if key.kind is not Path and key.group not in CIRCUMSTANCES
        }

    def as_yaml(self) -> str:
        """Write the keys with their help. YAML libraries drop comments, and are slow to import."""
        lines = [f"command: {self.name}"]
        for name, key in self.command.keys.items():
            if name in self.command.own_keys or self.values[name] != key.default:
                lines.append(f"{name}: {format_yaml(self.values[name])}  # {key.doc}")
        return "\n".join(lines) + "\n"


def configure(name: str, /, **given: Any) -> Config:
    """Fill in defaults, and refuse an unknown key or an unusable value.

    An input that is already loaded (a `Model`, a `Lexicon`) is kept as it is.
    """
    command = find_command(name)
    values = {key.name: key.default for key in command.keys.values()}
    for typed, value in given.items():
        values[typed] = command.key(typed).convert(value)
    command.require({key for key, value in values.items() if value is not None})
    config = Config(name, values)
    for group in dict.fromkeys(key.group for key in command.own_keys.values()):
        config.pick(group)
    return config


def format_yaml(value: Any) -> str:
    """Write one value as YAML, on one line."""
    if isinstance(value, float):
        if math.isinf(value):
            return ".inf" if value > 0 else "-.inf"
        text = repr(value)
        return text if "." in text else text.replace("e", ".0e")  # YAML 1.1 reads 1e-05 as text
    if dataclasses.is_dataclass(value):
        return f'"<{type(value).__name__} in memory>"'
    text = str(value) if isinstance(value, Path) else value
    readable = json.dumps(text, ensure_ascii=False)
    return readable if readable.isprintable() else json.dumps(text)
