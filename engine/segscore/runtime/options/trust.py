"""What a config file may not do. Files are passed around, so only the command line may run code.

Hydra can call any function (through `_target_` in callbacks, launchers, sweepers and logging),
import any module, set variables and add lines to a batch script. So a file may give only those of
Hydra's settings that are listed here, and only plain values that refer to nothing.
"""

import re
from collections.abc import Container, Iterator, Mapping
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from segscore.errors import InputError
from segscore.runtime.sbatch import parse_sbatch

USER_FILES = "command-line"  # Hydra's name for the provider of --config-dir

# Hydra's own configs and its plug-ins', and the two that `Composition` makes.
_BUILT_IN = re.compile(r"segscore|schema|hydra(/\w+)+")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir")
_PLAIN_SETTINGS = re.compile(
    r"""hydra\.(mode | verbose | job\.chdir | output_subdir
    | sweeper\.(max_batch_size | n_trials | n_jobs | direction | sampler\.seed)
    | launcher\.(n_jobs | timeout_min | array_parallelism | max_num_timeout))""",
    re.VERBOSE,
)
# What a task may ask of Slurm, as sbatch and Hydra's launcher name it.
_RESOURCES = re.compile(
    r"""partition | account | qos | constraint | exclude | exclusive | gres | nodes | time
    | (job-)?name | (cpus|gpus|mem)([-_](gb|per[-_](task|node|cpu|gpu)))?""",
    re.VERBOSE,
)
_PLAIN_VALUE = re.compile(r"(?!\.+$)[\w.,:+&|\[\]-]*")
_KEY_OR_GROUP = re.compile(r"\+*(?!hydra|allow_pipes|sbatch)[^\W_][\w./-]*")


class GuardedLoader(ConfigLoaderImpl):
    """Checks each of the user's files as Hydra places it, for every point of a sweep too.

    Args:
        search: Where Hydra looks for configs.
        typed: The names that the command line sets, whose values in files have no effect.
        files: The paths of preset files, by the names that Hydra has for them.
    """

    def __init__(
        self, search: ConfigSearchPath, typed: Container[str], files: Mapping[str, str]
    ) -> None:
        super().__init__(search)
        self._typed = typed
        self._files = files

    def _load_single_config(self, default: Any, repo: Any) -> ConfigResult:
        loaded = super()._load_single_config(default, repo)
        name = default.config_path
        if loaded.provider == USER_FILES or not _BUILT_IN.fullmatch(name):
            folder = loaded.path.partition("://")[2]
            file = self._files.get(name.removeprefix("preset/"), f"{folder}/{name}")
            _check_settings("", OmegaConf.to_container(loaded.config), self._typed, file)
        return loaded


def check_saved_words(words: list[str], typed: Container[str], file: str) -> None:
    """Check the words of a command line that `file`, a sweep's `config.yaml`, has kept."""
    for override in OverridesParser.create().parse_overrides(words):
        value = override.input_line if override.is_sweep_override() else override.value()
        _check_settings(override.key_or_group, value, typed, file)


def _check_settings(name: str, value: Any, typed: Container[str], file: str) -> None:
    for setting, leaf in _flatten(name, value):
        if setting not in typed and not _is_harmless(setting, leaf):
            raise InputError(
                f"a file may not set {setting} to this, since that could run a program. Type it "
                "on the command line, or add --trust-config if you know what the file does.",
                file,
            )


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the value of everything that is not a table."""
    if not isinstance(value, dict):
        yield name, value
        return
    for key, inner in value.items():
        yield from _flatten(f"{name}.{key}" if name else str(key), inner)


def _is_harmless(name: str, value: Any) -> bool:
    if name == "allow_pipes":
        return value is False
    if name == "sbatch":
        if not isinstance(value, str) or "${" in value:
            return value is None
        options = parse_sbatch(value).items()
        return all(_RESOURCES.fullmatch(option) and _is_plain(text) for option, text in options)
    if name.partition(".")[0] != "hydra" or name in _FOLDERS:
        return True
    if name.startswith("hydra.sweeper.params."):  # each becomes a word of the command line
        key = name.removeprefix("hydra.sweeper.params.")
        is_text = isinstance(value, str | int | float) and "${" not in str(value)
        return is_text and bool(_KEY_OR_GROUP.fullmatch(key)) and "._" not in key
    listed = _PLAIN_SETTINGS.fullmatch(name)
    resource = _RESOURCES.fullmatch(name.removeprefix("hydra.launcher."))
    return bool(listed or resource) and _is_plain(value)


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list) and bool(_PLAIN_VALUE.fullmatch(str(value)))
