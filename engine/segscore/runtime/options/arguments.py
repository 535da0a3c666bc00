"""The words of a command line.

They follow Hydra's syntax, except that paths and text are taken as typed: Hydra's grammar rejects
`=`, brackets, `~` and non-ASCII letters unless they are quoted twice. A line of plain `key=value`
words has nothing to compose, so it starts its job without the cost of loading Hydra.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from segscore.errors import InputError, suggestion
from segscore.runtime.options.commands import COMMANDS, Command
from segscore.settings.keys import Key, spell

GROUPS = ("features", "family", "preset")
FOLDERS = ("out", "hydra.run.dir", "hydra.sweep.dir")
_SHORT = {"-m": "--multirun", "-h": "--help", "-c": "--cfg", "-i": "--info", "-p": "--package"}
_SHORT["-cd"] = "--config-dir"
_OPTIONS = (*_SHORT.values(), "--resolve", "--version")
_CHOICES = {
    "--cfg": ("job", "hydra", "all"),
    "--info": ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"),
}
_FUNCTION = re.compile(r"(choice|range|interval|glob|tag|sort|shuffle|int|float|str|bool)\(.*\)")
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")


@dataclass
class Arguments:
    command: Command
    options: dict[str, str]  # by long name; empty if it has no value
    typed: dict[str, str] = field(default_factory=dict)  # keys, groups and folders
    hydra: list[str] = field(default_factory=list)  # overrides of Hydra's other settings

    @property
    def needs_hydra(self) -> bool:
        if self.hydra or (self.options and self.options != {"--cfg": ""}):
            return True
        return any(k not in self.command.keys or _interpolates(v) for k, v in self.typed.items())

    def add(self, word: str) -> None:
        name, equals, text = word.partition("=")
        name, keys = name.lstrip("+~"), self.command.keys
        if name.startswith(("hydra.", "hydra/")) and (name not in FOLDERS or not equals):
            self.hydra.append(word)
        elif word == f"~{name}":
            self.typed[name] = spell(keys[name].default if name in keys else None)
        elif word.startswith("~"):
            raise InputError(f"'{word}': write ~{name}, which gives the key its default")
        elif not equals:
            hint = f"Write {name}=VALUE." if name in keys else "Quote a path that has spaces."
            raise InputError(f"'{word}' is not key=value. {hint}")
        else:
            self.typed[name] = text


def split_options(argv: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The options with their values, and the other words."""
    others: list[str] = []
    options, words = {}, list(argv)
    while words:
        word = words.pop(0)
        name, equals, text = ("--help" if word == "help" and not others else word).partition("=")
        name = _SHORT.get(name, name)
        if not name.startswith("-"):
            others.append(word)
            continue
        if name not in _OPTIONS:
            key, hint = name.lstrip("-").replace("-", "_"), suggestion(name, _OPTIONS)
            if not hint or key in COMMANDS["check"].keys:
                hint = f" Keys take no dashes: {key}=VALUE."
            raise InputError(f"there is no option {name}.{hint}")
        valued, choices = name in ("--package", "--config-dir"), _CHOICES.get(name, ())
        if words and not equals:  # a bare --cfg may be followed by the command, or by a key
            bare = words[0] in COMMANDS or not re.fullmatch(r"\w[\w-]*", words[0])
            text = words.pop(0) if valued or (choices and not bare) else ""
        if (valued and not text) or (choices and text not in ("", *choices)):
            raise InputError(f"{name} takes {', '.join(choices) or 'a value'}")
        options[name] = text
    if options.keys() & {"--resolve", "--package"} and "--cfg" not in options:
        raise InputError("--resolve and --package go with --cfg")
    return options, others


def escaped(text: str) -> str:
    """`text` as an OmegaConf value that refers to nothing."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    """`text` as a value in Hydra's grammar that stands for itself."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + "\\'" * len(m[2]), escaped(text)) + "'"


def for_hydra(text: str, key: Key | None, sweep: bool) -> str:
    """A typed value in Hydra's grammar. Without a `key`, it is text."""
    paths = bool(key and key.kind is Path)
    if _interpolates(text):
        if _QUOTED.fullmatch(text) or (sweep and not paths):
            return text
        choices = re.split(r",(?![^{]*\})", text) if sweep else [text]
        return ",".join(quoted(choice).replace("\\${", "${") for choice in choices)
    if sweep and _FUNCTION.fullmatch(text) and not _exists(text):
        return text
    choices = split_choices(text, paths=paths) if sweep else [text]
    values = (key.convert(choice) if key else choice for choice in map(unquoted, choices))
    return ",".join(quoted(str(v)) if isinstance(v, str | Path) else spell(v) for v in values)


def split_choices(text: str, *, paths: bool) -> list[str]:
    """Split at commas, except those inside quotes or inside the name of a file that exists."""
    parts, choices = re.split(r"(?<!\\),", text), []
    while parts:
        joined = (",".join(parts[:count]) for count in range(len(parts), 1, -1))
        whole = (c for c in joined if _QUOTED.fullmatch(c) or (paths and _exists(c)))
        choices.append(next(whole, parts[0]))
        del parts[: len(re.split(r"(?<!\\),", choices[-1]))]
    return choices


def unquoted(text: str) -> str:
    """Hydra's quotes and escapes are understood too, unless they are part of a file's name."""
    if _exists(text):
        return text
    if _QUOTED.fullmatch(text):
        return text[1:-1].replace(f"\\{text[0]}", text[0])
    return re.sub(r"\\([ ,=:()\[\]{}])", r"\1", text)


def _interpolates(text: str) -> bool:
    """Whether there is a `${` that is not in the name of a file or folder that exists."""
    if "${" not in text:
        return False
    names = (re.match(r"(?s).*\$\{[^/]*", choice) for choice in split_choices(text, paths=True))
    return not any(name and _exists(name[0]) for name in names)


def _exists(text: str) -> bool:
    return os.path.lexists(text) or os.path.lexists(os.path.expanduser(text))
