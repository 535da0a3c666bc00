"""Hydra's composition of a command's keys, the config groups and the command line."""

import contextlib
import importlib.resources
import json
import os
import re
from collections.abc import Callable, Container, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig

from segscore.errors import InputError, suggestion
from segscore.runtime.messages import REFUSED, explain
from segscore.runtime.options.arguments import FOLDERS, GROUPS, Arguments
from segscore.runtime.options.commands import Command
from segscore.runtime.options.quoting import escape, split_choices, translate_value
from segscore.runtime.options.sources import PRIMARY, SUFFIXES, ConfigDir, name_preset, read_preset
from segscore.runtime.options.trust import USER_FILES, GuardedLoader, check_saved_words

_JOB = importlib.resources.files("segscore.configs") / "job.yaml"
_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}


@contextlib.contextmanager
def refuse_errors(place: str | None = None) -> Iterator[None]:
    """Turn the errors of Hydra and its plug-ins into an `InputError` of one line about `place`."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        known = error.options or []
        plugin = name.split("_")[0]
        hint = suggestion(name.lower(), known)
        if plugin in _EXTRAS and plugin not in str(known):
            hint = f" It is not installed: pip install 'segscore[{_EXTRAS[plugin]}]'"
        elif known and not hint:
            hint = f" There are {', '.join(known)}."
        raise InputError(f"there is no {group or 'config'} '{name}'.{hint}") from None
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError("this must be a folder, but is a file", error.filename) from None
    except Exception as error:
        if explain(error):
            raise
        text = f"{error}\n{error.__cause__ or ''}".partition("Config search path:")[0]
        noise = ("See https", "full_key", "object_type", "reference_type")
        lines = (line for line in map(str.strip, text.splitlines()) if not line.startswith(noise))
        cause = " ".join(dict.fromkeys(lines)).strip() or "Hydra cannot compose this"
        raise InputError(cause, place) from None


class Composition:
    """A Hydra that is set up for one command line, and that line in its grammar."""

    def __init__(self, arguments: Arguments) -> None:
        self.command = arguments.command
        self.options = arguments.options
        self.typed = {name: text for name, text in arguments.typed.items() if name != "preset"}
        self.preset = arguments.typed.get("preset")
        self.settings = arguments.hydra  # overrides of Hydra's own settings
        self.config_dir = self.options.get("--config-dir")
        self.sweep = "--multirun" in self.options
        self.lines: dict[str, str] = {}  # the value of each key and group, in Hydra's grammar
        self.files: dict[str, str] = {}  # presets, by the names that Hydra has for them
        # A typed value replaces that of a file, unless it is a table, which is merged with it.
        replacing = (word for word in self.settings if "{" not in word)
        self._typed_names = {*self.typed, *(word.lstrip("+").split("=")[0] for word in replacing)}
        if self.preset and self.preset != "null":
            self._choose_presets(self.preset)
        self.hydra = self._make_hydra()
        self.store_primary(self.typed)
        self.sweep = self.sweep or self.hydra.get_mode(PRIMARY, self.overrides) == RunMode.MULTIRUN
        for name, text in self.typed.items():
            key = self.command.keys.get("out" if name in FOLDERS else name)
            swept = self.sweep and name not in (*FOLDERS, "cache", "sbatch")
            self.lines[name] = translate_value(text, key, swept)

    @property
    def overrides(self) -> list[str]:
        """The line as Hydra takes it. A name that is not ours adds a group or a new key."""
        # Relative paths, those in wav.scp too, start from where the command was typed.
        words = [*self.settings, "hydra.job.chdir=false"]
        groups = self.hydra.config_loader.list_groups("")
        for name, text in self.lines.items():
            if name in (*self.command.keys, "preset", *FOLDERS):
                words.append(f"{name}={text}")
                continue
            if name.partition(".")[0] in (*self.command.keys, *GROUPS, "command"):
                self.command.key(name)  # which refuses it
            words.append(f"+{name}={text}" if name in groups else f"++{name}={text}")
        return words

    @property
    def only_shows(self) -> bool:
        """Whether Hydra is to print the config. A bare `--cfg` prints one job's checked keys."""
        beyond_bare = self.options.get("--cfg") or "--package" in self.options or self.sweep
        return "--info" in self.options or ("--cfg" in self.options and bool(beyond_bare))

    def compose(self) -> DictConfig:
        """Return the config of the job, or the one that the points of a sweep start from."""
        mode = RunMode.MULTIRUN if self.sweep else RunMode.RUN
        composed = self.hydra.compose_config(PRIMARY, self.overrides, mode)
        HydraConfig.instance().set_config(composed)
        return composed

    def store_primary(self, chosen: Container[str]) -> None:
        """Give Hydra its primary config, with the `chosen` groups placed to outrank the preset."""
        primary = yaml.safe_load(_JOB.read_text("utf-8"))
        order = primary["defaults"]
        for entry in ({group: None} for group in GROUPS if group in chosen):
            order.insert(order.index({"preset": None}), order.pop(order.index(entry)))
        ConfigStore.instance().store(PRIMARY, primary)

    def show(self) -> int:
        """Print what `--cfg` or `--info` asks for, with a sweep's lists as comments."""
        check_keys(self.command, self.compose(), self.preset)
        words = []
        for override in OverridesParser.create().parse_overrides(self.overrides):
            if override.is_sweep_override():
                print(f"# swept: {override.input_line}")
            else:
                words.append(str(override.input_line))
        if "--info" in self.options:
            self.hydra.show_info(self.options["--info"] or "all", PRIMARY, words)
            return 0
        part = self.options["--cfg"] or "job"
        package = self.options.get("--package")
        try:
            self.hydra.show_cfg(PRIMARY, words, part, package, "--resolve" in self.options)
        except SystemExit:  # Hydra has said that there is no such package
            return REFUSED
        return 0

    def choose_out(self, composed: DictConfig, settings: Any) -> Any:
        """Return `out`, or else the folder in Hydra's `settings`. A typed one comes first."""
        if "out" in self.typed or (composed.out and not self.typed.keys() & FOLDERS):
            return composed.out and str(composed.out)
        return (self.sweep and settings.sweep.dir) or settings.run.dir or None

    def run(self, job: Callable[[dict[str, Any]], int]) -> int:
        """Call `job` with the composed keys, as the task of a Hydra run, and return its status."""
        unused = re.findall(r"hydra[./](?:launcher|sweeper)[\w.]*", " ".join(self.settings))
        if unused or self.typed.keys() & FOLDERS == {"hydra.sweep.dir"}:
            name = unused[0] if unused else "hydra.sweep.dir"
            raise InputError(f"{name} is for sweeps: add -m. One job is divided with shards=N.")
        ended: Future[int] = Future()

        def task(composed: DictConfig) -> None:
            try:
                with refuse_errors(self.preset):
                    values = resolve_values(self.command, composed, self.preset)
                    values["out"] = self.choose_out(composed, HydraConfig.get())
                ended.set_result(job(values))
            except Exception as error:  # Hydra would add a line of its own
                ended.set_exception(error)

        with refuse_errors(self.preset):
            if "--cfg" in self.options:
                task(self.compose())
            else:
                unset = ["hydra.run.dir=''"] if "out" in self.typed else []  # or Hydra makes it
                self.hydra.run(PRIMARY, task, self.overrides + unset)
        return ended.result()

    def _choose_presets(self, text: str) -> None:
        names = split_choices(text, paths=True)
        if len(names) > 1 and not self.sweep:
            raise InputError(f"preset={text}: to try several presets, add -m")
        for index, name in enumerate(names):
            path = Path(name).expanduser().absolute()
            looks_like_a_path = "." in name or os.sep in name
            if path.suffix.lower() in SUFFIXES or (path.is_file() and looks_like_a_path):
                if saved := read_preset(path).get("sweep"):
                    return self._repeat_sweep(json.loads(saved), path, len(names))
                names[index] = name_preset(name)
                self.files[names[index]] = str(path)
        self.lines["preset"] = ",".join(translate_value(name, None, self.sweep) for name in names)

    def _repeat_sweep(self, saved: dict[str, Any], path: Path, presets: int) -> None:
        """Start from the command line that a sweep's `config.yaml` has kept."""
        if saved.get("job") != self.command.name or presets > 1:
            raise InputError(f"this is a sweep of {saved.get('job')}: give it alone, to that", path)
        self.sweep = True
        self.lines = {name: escape(text) for name, text in saved["overrides"].items()}
        self.lines |= saved.get("as_typed", {})
        settings = saved.get("hydra", [])
        if "--trust-config" not in self.options:
            words = [f"{name}={text}" for name, text in self.lines.items()]
            check_saved_words(words + settings, self._typed_names, str(path))
        self.settings = settings + self.settings
        self.config_dir = self.config_dir or saved.get("config_dir")
        # A sweep of version 0.1.0 has only the names of its preset files, so look nearby.
        files: dict[str, str] = {}
        for file in (*Path().glob("*.y*ml"), *Path().glob("*/*.y*ml")):
            files |= {name_preset(n): n for n in (str(file), f"./{file}", str(file.absolute()))}
        files |= saved.get("presets", {})
        self.files = {n: file for n, file in files.items() if n in self.lines.get("preset", "")}

    def _make_hydra(self) -> Hydra:
        version.setbase("1.3")
        search = create_config_search_path("pkg://segscore.configs")
        if self.config_dir:
            self.config_dir = str(Path(self.config_dir).expanduser().absolute())
            if not os.path.isdir(self.config_dir):
                raise InputError("--config-dir is not a folder", self.config_dir)
            SourcesRegistry.instance().register(ConfigDir)
            search.prepend(USER_FILES, f"config-dir://{self.config_dir}", anchor="schema")
        store = ConfigStore.instance()
        defaults = {name: key.default for name, key in self.command.keys.items()}
        store.store("schema", {"command": self.command.name, **defaults})
        store.repo.pop("preset", None)
        for name, file in self.files.items():
            store.store(name, read_preset(Path(file)), group="preset", package="_global_")
        if "--trust-config" in self.options:
            return Hydra("segscore", ConfigLoaderImpl(search))
        return Hydra("segscore", GuardedLoader(search, self._typed_names, self.files))


def check_keys(command: Command, composed: DictConfig, preset: str | None) -> None:
    """Refuse a key that the command does not have, unless something refers to it."""
    unresolved = f"{composed} {HydraConfig.get()}"
    referred = re.findall(r"\w+", " ".join(re.findall(r"\$\{[^}]*", unresolved)))
    for name in map(str, composed):
        if name not in ("command", "hydra", *referred):
            command.key(name, None if f"++{name}=" in unresolved else preset)


def resolve_values(
    command: Command, composed: DictConfig, preset: str | None = None
) -> dict[str, Any]:
    """Return the command's keys, resolved. Numbers become text, to be converted as typed ones."""
    check_keys(command, composed, preset)
    values = {name: composed[name] for name in command.keys}
    return {k: str(v) if isinstance(v, int | float) else v for k, v in values.items()}
