"""The words of a command line, which follow Hydra's syntax.

A line of plain `key=value` words has nothing to compose, so its job starts without loading Hydra.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from segscore.errors import InputError, suggestion
from segscore.runtime.options.commands import COMMANDS, Command
from segscore.runtime.options.quoting import interpolates
from segscore.settings.keys import spell

GROUPS = ("features", "family", "preset")
FOLDERS = ("out", "hydra.run.dir", "hydra.sweep.dir")
_SHORT = {
    "-m": "--multirun",
    "-h": "--help",
    "-c": "--cfg",
    "-i": "--info",
    "-p": "--package",
    "-cd": "--config-dir",
}
_OPTIONS = (*_SHORT.values(), "--resolve", "--trust-config", "--version")
_CHOICES = {
    "--cfg": ("job", "hydra", "all"),
    "--info": ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"),
}


@dataclass
class Arguments:
    """A command line, with its words sorted by what they set."""

    command: Command
    options: dict[str, str]  # by long name; empty if it has no value
    typed: dict[str, str] = field(default_factory=dict)  # keys, groups and folders
    hydra: list[str] = field(default_factory=list)  # overrides of Hydra's other settings

    @property
    def needs_hydra(self) -> bool:
        if self.hydra or (self.options and self.options != {"--cfg": ""}):
            return True
        return any(k not in self.command.keys or interpolates(v) for k, v in self.typed.items())

    def add(self, word: str) -> None:
        """Take one word that is neither the command nor an option."""
        keys = self.command.keys
        name, equals, text = word.lstrip("+~").partition("=")
        if name.startswith(("hydra.", "hydra/")) and (name not in FOLDERS or not equals):
            self.hydra.append(word)
        elif word == f"~{name}":
            self.typed[name] = spell(keys[name].default if name in keys else None)
        elif word.startswith("~"):
            raise InputError(f"'{word}': write ~{name}, which gives the key its default")
        elif not equals:
            hint = f"Write {name}=VALUE."
            if name not in keys:
                example = f"segscore {self.command.name} {self.command.example}"
                hint = f"Name its key, as in `{example}`. Quote a path that has spaces."
            raise InputError(f"'{word}' is not key=value. {hint}")
        else:
            self.typed[name] = text


def split_options(argv: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Return the options with their values, and the other words."""
    options: dict[str, str] = {}
    others: list[str] = []
    words = list(argv)
    while words:
        word = words.pop(0)
        if word == "help" and not others:
            word = "--help"
        if word.startswith("-"):
            name, text = _read_option(word, words)
            options[name] = text
        else:
            others.append(word)
    if options.keys() & {"--resolve", "--package"} and "--cfg" not in options:
        raise InputError("--resolve and --package go with --cfg")
    return options, others


def _read_option(word: str, rest: list[str]) -> tuple[str, str]:
    """Return an option's long name and its value, which may be taken from the front of `rest`."""
    name, equals, text = word.partition("=")
    name = _SHORT.get(name, name)
    if name not in _OPTIONS:
        key = name.lstrip("-").replace("-", "_")
        hint = suggestion(name, _OPTIONS)
        if not hint or key in COMMANDS["check"].keys:
            hint = f" Keys take no dashes: {key}=VALUE."
        raise InputError(f"there is no option {name}.{hint}")
    needs_value = name in ("--package", "--config-dir")
    choices = _CHOICES.get(name, ())
    if rest and not equals:  # a bare --cfg may be followed by the command, or by a key
        is_choice = rest[0] not in COMMANDS and re.fullmatch(r"\w[\w-]*", rest[0])
        text = rest.pop(0) if needs_value or (choices and is_choice) else ""
    if (needs_value and not text) or (choices and text not in ("", *choices)):
        raise InputError(f"{name} takes {', '.join(choices) or 'a value'}")
    return name, text
