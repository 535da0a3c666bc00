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
from segscore.runtime.options.arguments import (
    FOLDERS,
    GROUPS,
    Arguments,
    escaped,
    for_hydra,
    split_choices,
)
from segscore.runtime.options.commands import Command
from segscore.runtime.options.sources import SUFFIXES, ConfigDir, read_preset, stored_name

PRIMARY = "segscore"
_JOB = importlib.resources.files("segscore.configs") / "job.yaml"
_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}


@contextlib.contextmanager
def refusing(place: str | None = None) -> Iterator[None]:
    """Hydra and its plug-ins meet a bad config with errors of every class. Make them one line."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        known = error.options or []
        hint = suggestion(name.lower(), known) or f" There are {', '.join(known)}." * bool(known)
        if (plugin := name.split("_")[0]) in _EXTRAS and plugin not in str(known):
            hint = f" It is not installed: pip install 'segscore[{_EXTRAS[plugin]}]'"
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
        self.command, self.options = arguments.command, arguments.options
        self.typed = {k: v for k, v in arguments.typed.items() if k != "preset"}
        self.place = arguments.typed.get("preset")
        self.lines: dict[str, str] = {}  # the value of each key and group, in Hydra's grammar
        self.files: dict[str, str] = {}  # presets, by the names that Hydra has for them
        self.settings, self.folder = arguments.hydra, self.options.get("--config-dir")
        self.sweep = "--multirun" in self.options
        if self.place not in (None, "", "null"):
            self._choose_presets(str(self.place))
        self.hydra = self._set_up()
        self.put_last(self.typed)
        self.sweep = self.sweep or self.hydra.get_mode(PRIMARY, self.overrides) == RunMode.MULTIRUN
        for name, text in self.typed.items():
            key = self.command.keys.get("out" if name in FOLDERS else name)
            swept = self.sweep and name not in (*FOLDERS, "cache", "sbatch")
            self.lines[name] = for_hydra(text, key, swept)

    @property
    def overrides(self) -> list[str]:
        """A name that is not ours adds a group of the user's, or a key to refer to."""
        # Relative paths, those in wav.scp too, start from where the command was typed.
        words = [*self.settings, "hydra.job.chdir=false"]
        groups = self.hydra.config_loader.list_groups("")
        for name, text in self.lines.items():
            ours = name in (*self.command.keys, "preset", *FOLDERS)
            if not ours and name.partition(".")[0] in (*self.command.keys, *GROUPS, "command"):
                self.command.key(name)
            words.append(f"{'' if ours else '+' if name in groups else '++'}{name}={text}")
        return words

    def compose(self) -> DictConfig:
        mode = RunMode.MULTIRUN if self.sweep else RunMode.RUN
        composed = self.hydra.compose_config(PRIMARY, self.overrides, mode)
        HydraConfig.instance().set_config(composed)
        return composed

    def _choose_presets(self, text: str) -> None:
        names = split_choices(text, paths=True)
        if len(names) > 1 and not self.sweep:
            raise InputError(f"preset={text}: to try several presets, add -m")
        for index, name in enumerate(names):
            path = Path(name).expanduser().absolute()
            if path.suffix.lower() in SUFFIXES or (path.is_file() and {*name} & {".", os.sep}):
                if saved := read_preset(path).get("sweep"):
                    return self._repeat_sweep(json.loads(saved), path, len(names))
                names[index] = stored_name(name)
                self.files[names[index]] = str(path)
        self.lines["preset"] = ",".join(for_hydra(name, None, self.sweep) for name in names)

    def _repeat_sweep(self, saved: dict[str, Any], path: Path, presets: int) -> None:
        if saved.get("job") != self.command.name or presets > 1:
            raise InputError(f"this is a sweep of {saved.get('job')}: give it alone, to that", path)
        self.sweep, self.lines = True, {k: escaped(v) for k, v in saved["overrides"].items()}
        self.lines |= saved.get("as_typed", {})
        self.settings = saved.get("hydra", []) + self.settings
        self.folder = self.folder or saved.get("config_dir")
        # Version 0.1.0 kept only the names of preset files, so look for them nearby.
        near = (file for glob in ("*.y*ml", "*/*.y*ml") for file in Path().glob(glob))
        files = {stored_name(n): n for f in near for n in (str(f), f"./{f}", str(f.absolute()))}
        files |= saved.get("presets", {})
        self.files = {n: file for n, file in files.items() if n in self.lines.get("preset", "")}

    def _set_up(self) -> Hydra:
        version.setbase("1.3")
        search = create_config_search_path("pkg://segscore.configs")
        if self.folder:
            self.folder = str(Path(self.folder).expanduser().absolute())
            if not os.path.isdir(self.folder):
                raise InputError("--config-dir is not a folder", self.folder)
            SourcesRegistry.instance().register(ConfigDir)
            search.prepend("command-line", f"config-dir://{self.folder}", anchor="schema")
        store, keys = ConfigStore.instance(), self.command.keys.items()
        store.store("schema", {"command": self.command.name} | {n: k.default for n, k in keys})
        store.repo.pop("preset", None)
        for name, file in self.files.items():
            store.store(name, read_preset(Path(file)), group="preset", package="_global_")
        return Hydra("segscore", ConfigLoaderImpl(search))

    def put_last(self, chosen: Container[str]) -> None:
        """Make the primary config, with the `chosen` groups placed to outrank the preset."""
        primary = yaml.safe_load(_JOB.read_text("utf-8"))
        order = primary["defaults"]
        for entry in ({group: None} for group in GROUPS if group in chosen):
            order.insert(order.index({"preset": None}), order.pop(order.index(entry)))
        ConfigStore.instance().store(PRIMARY, primary)

    @property
    def shown(self) -> bool:
        """Whether Hydra prints the config. A bare `--cfg` prints one job's checked keys."""
        bare = not (self.options.get("--cfg") or self.options.keys() & {"--package"} or self.sweep)
        return "--info" in self.options or ("--cfg" in self.options and not bare)

    def show(self) -> int:
        """`--cfg` and `--info`. Hydra shows one job, so a sweep's lists are comments."""
        check_keys(self.command, self.compose(), self.place)
        words, options = [], self.options
        for override in OverridesParser.create().parse_overrides(self.overrides):
            if override.is_sweep_override():
                print(f"# swept: {override.input_line}")
            else:
                words.append(str(override.input_line))
        if "--info" in options:
            self.hydra.show_info(options["--info"] or "all", PRIMARY, words)
            return 0
        with contextlib.suppress(SystemExit):  # Hydra has said that there is no such package
            part, package = options["--cfg"] or "job", options.get("--package")
            self.hydra.show_cfg(PRIMARY, words, part, package, "--resolve" in options)
            return 0
        return REFUSED

    def out(self, composed: DictConfig, settings: DictConfig) -> Any:
        """`out`, or else Hydra's folder. Of the two, one that was typed comes first."""
        if "out" in self.typed or (composed.out and not self.typed.keys() & FOLDERS):
            return composed.out and str(composed.out)
        return (self.sweep and settings.sweep.dir) or settings.run.dir or None

    def run(self, job: Callable[[dict[str, Any]], int]) -> int:
        """Call `job` with the composed keys, as the task of a Hydra run."""
        unused = re.findall(r"hydra[./](?:launcher|sweeper)[\w.]*", " ".join(self.settings))
        if unused or self.typed.keys() & FOLDERS == {"hydra.sweep.dir"}:
            name = unused[0] if unused else "hydra.sweep.dir"
            raise InputError(f"{name} is for sweeps: add -m. One job is divided with shards=N.")
        ended: Future[int] = Future()

        def task(composed: DictConfig) -> None:
            try:
                with refusing(self.place):
                    out = self.out(composed, HydraConfig.get())  # type: ignore[arg-type]
                    values = job_values(self.command, composed, self.place) | {"out": out}
                ended.set_result(job(values))
            except Exception as error:  # Hydra would add a line of its own
                ended.set_exception(error)

        with refusing(self.place):
            if "--cfg" in self.options:
                task(self.compose())
            else:
                unset = ["hydra.run.dir=''"] * ("out" in self.typed)  # or Hydra would make it
                self.hydra.run(PRIMARY, task, self.overrides + unset)
        return ended.result()


def check_keys(command: Command, composed: DictConfig, preset: str | None) -> None:
    """Refuse a key that the command does not have, unless something refers to it."""
    unresolved = f"{composed} {HydraConfig.get()}"
    referred = re.findall(r"\w+", " ".join(re.findall(r"\$\{[^}]*", unresolved)))
    for name in (str(name) for name in composed if name not in ("command", "hydra", *referred)):
        command.key(name, None if f"++{name}=" in unresolved else preset)


def job_values(command: Command, composed: DictConfig, preset: str | None = None) -> dict[str, Any]:
    """The command's keys, resolved. Scalars are made text, to be converted as typed ones are."""
    check_keys(command, composed, preset)
    values = {name: composed[name] for name in command.keys}
    return {k: str(v) if isinstance(v, int | float) else v for k, v in values.items()}
