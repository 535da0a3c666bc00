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
from typing import Any

from segscore.errors import InputError, suggestion
from segscore.runtime.options.commands import Command, find_command
from segscore.runtime.options.keys import Key, spell

_FLAGS = {
    "-m": "multirun",
    "--multirun": "multirun",
    "-h": "help",
    "--help": "help",
    "--version": "version",
    "-c": "show",
    "--cfg": "show",
}
_FUNCTION = re.compile(r"(choice|range|interval|glob|tag|sort|shuffle|int|float|str|bool)\(.*\)")
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_NEVER_SWEPT = ("out", "cache", "sbatch")


@dataclass
class Arguments:
    command: Command | None = None
    typed: dict[str, str] = field(default_factory=dict)  # the command's keys
    preset: str | None = None
    hydra: list[str] = field(default_factory=list)  # overrides of Hydra's own settings
    config_dir: Path | None = None
    multirun: bool = False
    help: bool = False
    version: bool = False
    show: bool = False

    @property
    def needs_hydra(self) -> bool:
        return bool(self.preset or self.hydra) or any(map(_interpolates, self.typed.values()))

    def values(self) -> dict[str, Any]:
        """The keys of a line that needs no composing."""
        return {name: _unquoted(text) for name, text in self.typed.items()}

    def overrides(self) -> list[str]:
        """The keys in Hydra's grammar."""
        assert self.command
        key = self.command.key
        return [
            f"{name}={_for_hydra(key(name), text, self.multirun)}"
            for name, text in self.typed.items()
        ]


def parse_arguments(argv: Sequence[str]) -> Arguments:
    arguments, words, pairs = Arguments(), iter(argv), []
    for word in words:
        name, equals, text = word.partition("=")
        if name in _FLAGS:
            setattr(arguments, _FLAGS[name], True)
        elif name in ("--config-dir", "-cd"):
            arguments.config_dir = Path(text if equals else next(words, "")).expanduser()
            if not arguments.config_dir.is_dir():
                raise InputError("--config-dir is not a folder", arguments.config_dir)
        elif word == "help" and arguments.command is None:
            arguments.help = True
        elif word == "job" and arguments.show:  # Hydra's own spelling: --cfg job
            continue
        elif word.startswith("-"):
            key = name.lstrip("-").replace("-", "_")
            hint = suggestion(name, [*_FLAGS, "--config-dir"])
            if not hint or (arguments.command and key in arguments.command.keys):
                hint = f" Keys take no dashes: {key}=VALUE."
            raise InputError(f"there is no option {name}.{hint}")
        elif not equals and arguments.command is None:
            arguments.command = find_command(word)
        else:
            pairs.append(word)
    if arguments.help or arguments.version:
        return arguments
    if arguments.command is None:
        raise InputError("give a command; `segscore --help` lists them")
    for word in pairs:
        _add(arguments, arguments.command, word)
    return arguments


def _add(arguments: Arguments, command: Command, word: str) -> None:
    name, equals, text = word.partition("=")
    name = name.lstrip("+")
    if not equals:
        hint = f"Write {name}=VALUE." if name in command.keys else "Quote a path that has spaces."
        raise InputError(f"'{word}' is not key=value. {hint}")
    if name in ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"):
        raise InputError(f"{name} is not used: give out=")
    if name.startswith(("hydra.", "hydra/")):
        if name[6:].startswith(("launcher", "sweeper")) and not arguments.multirun:
            raise InputError(f"{name} is for sweeps: add -m. One job is divided with shards=N.")
        arguments.hydra.append(word)
    elif name == "preset":
        arguments.preset = text
    else:
        arguments.typed[command.key(name).name] = text


def quoted(text: str) -> str:
    """`text` as a Hydra value that stands for itself."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + "\\'" * len(m[2]), text) + "'"


def _for_hydra(key: Key, text: str, sweep: bool) -> str:
    sweep = sweep and key.name not in _NEVER_SWEPT
    if _interpolates(text):
        if _QUOTED.fullmatch(text) or (sweep and key.kind is not Path):
            return text
        choices = re.split(r",(?![^{]*\})", text) if sweep else [text]
        return ",".join(quoted(choice).replace("\\${", "${") for choice in choices)
    if sweep and _FUNCTION.fullmatch(text) and not _exists(text):
        return text
    choices = split_choices(text, paths=key.kind is Path) if sweep else [text]
    values = (key.convert(_unquoted(choice)) for choice in choices)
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


def _unquoted(text: str) -> str:
    """Hydra's quotes and escapes are understood too, unless they are part of a file's name."""
    if _exists(text):
        return text
    if _QUOTED.fullmatch(text):
        return text[1:-1].replace(f"\\{text[0]}", text[0])
    return re.sub(r"\\([ ,=:()\[\]{}])", r"\1", text)


def _interpolates(text: str) -> bool:
    return "${" in text and not any(map(_exists, split_choices(text, paths=True)))


def _exists(text: str) -> bool:
    return os.path.lexists(text) or os.path.lexists(os.path.expanduser(text))
