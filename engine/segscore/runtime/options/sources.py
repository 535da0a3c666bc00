"""A user's YAML files: presets, the groups of `--config-dir`, and the config.yaml of a run."""

import json
import os
import zlib
from pathlib import Path

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from segscore.errors import InputError
from segscore.formats.text import read_text
from segscore.runtime.options.arguments import GROUPS
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.quoting import escape

PRIMARY = "segscore"  # the name of the config that Hydra starts from
SUFFIXES = (".yaml", ".yml", ".YAML", ".YML")


class ConfigDir(FileConfigSource):
    """The folder of `--config-dir`. Files of our groups need no `# @package _global_` there."""

    @staticmethod
    def scheme() -> str:
        return "config-dir"

    def load_config(self, config_path: str) -> ConfigResult:
        if not config_path.startswith(GROUPS):
            return super().load_config(config_path)
        node = read_preset(Path(self.path, self._normalize_file_name(config_path)))
        return ConfigResult(self.provider, self.full_path(), node, {"package": "_global_"})

    def is_config(self, config_path: str) -> bool:
        """No file stands in for our own two. The primary could set Hydra's search path."""
        ours = config_path.removesuffix(".yaml") in (PRIMARY, "schema")
        return not ours and super().is_config(config_path)

    def is_group(self, config_path: str) -> bool:
        """A folder that happens to be called `model` must not take over the key `model`."""
        taken = config_path in COMMANDS["check"].keys and config_path not in GROUPS
        return not taken and super().is_group(config_path)

    def _normalize_file_name(self, filename: str) -> str:  # type: ignore[override]
        names = [filename.removesuffix(".yaml") + suffix for suffix in SUFFIXES]
        return next((name for name in names if Path(self.path, name).is_file()), names[0])


def read_preset(path: Path) -> DictConfig:
    """Read a file of keys. A sweep's `config.yaml` becomes the one key `sweep`, holding JSON."""
    text = read_text(path)
    try:
        keys = yaml.safe_load(text) or {}
        if not isinstance(keys, dict):
            raise InputError("a preset is lines of `key: value`", path)
        if "command" in keys:
            return _read_saved_config(path)
        node = OmegaConf.create(text)
    except (OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(f"not YAML: {' '.join(str(error).split())}", path) from None
    assert isinstance(node, DictConfig)
    for key, kind in (("hydra", dict), ("defaults", list)):
        if key in keys and keys[key] is None:
            del node[key]
        elif not isinstance(keys.get(key, kind()), kind):
            raise InputError(f"`{key}:` must hold a {kind.__name__}", path)
    return node


def _read_saved_config(path: Path) -> DictConfig:
    """Read a run's `config.yaml`, to repeat the run in another folder."""
    # Not `read_text`, whose NFC may name another file. JSON joins the halves of a surrogate.
    keys = json.loads(json.dumps(yaml.safe_load(path.read_bytes()), default=str))
    if keys["command"] == "sweep":
        return OmegaConf.create({"sweep": escape(json.dumps(keys))})
    for key, value in keys.items():  # its paths are absolute, and refer to nothing
        if isinstance(value, str) and not value.startswith("${"):
            keys[key] = escape(value)
    return OmegaConf.create({k: v for k, v in keys.items() if k not in ("command", "out")})


def name_preset(file: str) -> str:
    """Make Hydra's name for a preset file. The checksum keeps it apart from like names."""
    plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in Path(file).stem)
    return f"{plain}_{zlib.crc32(os.fsencode(file)):08x}"
