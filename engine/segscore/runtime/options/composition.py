"""Hydra's composition of a command's typed schema, a preset and the command line."""

import contextlib
import dataclasses
import importlib.resources
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError, safe_load

from segscore.errors import InputError, suggestion
from segscore.formats.text import read_text
from segscore.runtime.options.arguments import Arguments, quoted, split_choices
from segscore.runtime.options.commands import Command

PRIMARY = "job"
_PACKAGE = "segscore.configs"
_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}


@contextlib.contextmanager
def hydra_session(arguments: Arguments) -> Iterator[list[str]]:
    """Set Hydra up for a command line, and give its overrides. Hydra's errors become messages."""
    assert arguments.command
    ConfigStore.instance().store("schema", _schema(arguments.command))
    overrides = [*arguments.hydra, *arguments.overrides()]
    if arguments.config_dir:
        overrides.append(
            f"hydra.searchpath=[{quoted(f'file://{arguments.config_dir.absolute()}')}]"
        )
    if arguments.preset:
        presets = split_choices(arguments.preset, paths=True)
        if len(presets) > 1 and not arguments.multirun:
            raise InputError(f"preset={arguments.preset}: to try several presets, add -m")
        overrides.append(f"preset={','.join(_preset(name, arguments) for name in presets)}")
    try:
        with initialize_config_module(_PACKAGE, job_name="segscore", version_base="1.3"):
            yield overrides
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_message(error)) from None


def compose_values(arguments: Arguments) -> dict[str, Any]:
    with hydra_session(arguments) as overrides:
        return resolved(compose(PRIMARY, overrides))


def resolved(composed: DictConfig) -> dict[str, Any]:
    values = OmegaConf.to_container(composed, resolve=True)
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def _schema(command: Command) -> type:
    fields = []
    for key in command.keys.values():
        kind: Any = str if key.kind is Path else key.kind
        kind = kind | None if key.optional else kind
        fields.append((key.name, kind, dataclasses.field(default=key.default)))
    return dataclasses.make_dataclass(command.name, fields)


def _preset(name: str, arguments: Arguments) -> str:
    """The name by which Hydra finds a preset. A user's file is checked and handed to it."""
    assert arguments.command
    if name.endswith((".yaml", ".yml")):
        node = _read_preset(Path(name).expanduser(), arguments.command)
        plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in Path(name).stem)
        # The checksum keeps it apart from like names, and from the bundled presets.
        name = f"{plain}_{zlib.crc32(os.fsencode(name)):08x}"
        ConfigStore.instance().store(name, node, group="preset", package="_global_")
        return quoted(name)
    folders = [Path(str(importlib.resources.files(_PACKAGE) / "preset"))]
    if arguments.config_dir and (arguments.config_dir / "preset").is_dir():
        folders.append(arguments.config_dir / "preset")
    known = {file.stem: file for folder in folders for file in sorted(folder.glob("*.yaml"))}
    if name not in known:
        hint = suggestion(name, known) or f" There are {', '.join(known)}; or give a .yaml file."
        raise InputError(f"there is no preset '{name}'.{hint}")
    _read_preset(known[name], arguments.command)
    return quoted(name)


def _read_preset(path: Path, command: Command) -> DictConfig:
    try:
        text = read_text(path)
        node = OmegaConf.create(text) if isinstance(safe_load(text), dict | None) else None
    except (OmegaConfBaseException, YAMLError) as error:
        raise InputError(f"not YAML: {_message(error)}", path) from None
    if not isinstance(node, DictConfig):
        raise InputError("a preset is lines of `key: value`", path)
    if node.pop("command", None):  # a run's config.yaml: repeat it, but somewhere else
        node.pop("out", None)
    try:
        for key in node:
            if key not in ("hydra", "defaults"):
                command.key(str(key))
    except InputError as error:
        raise InputError(error.cause, path) from None
    return node


def _message(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        for plugin, extra in _EXTRAS.items():
            if f"/{plugin}" in (missing := str(error.missing_cfg_file)) and not any(
                plugin in option for option in error.options or ()
            ):
                return f"{missing} is not installed: pip install 'segscore[{extra}]'"
    lines = [line.strip() for e in (error, error.__cause__) if e for line in str(e).splitlines()]
    if "Config search path:" in lines:
        del lines[lines.index("Config search path:") :]
    noise = ("See https", "full_key", "object_type", "reference_type")
    return " ".join(dict.fromkeys(line for line in lines if line and not line.startswith(noise)))
