"""A pretrained network's files: where they are, and what they say without transformers."""

import functools
import hashlib
import importlib.util
import json
import logging
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.settings.fields import is_hub_name

_FILES = ["*config.json", "vocab.json", "tokenizer.json", "*tokens*.json", "model*.safetensors*"]

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Pretrained:
    """A network that convolves the waveform and then attends, as wav2vec 2.0 and HuBERT do."""

    name: str  # on the hub, or the folder's absolute path
    folder: Path
    config: dict[str, Any]
    sample_rate: int
    normalises: bool  # whether it takes audio of mean 0 and variance 1
    hop: int  # samples between frames
    span: int  # samples that the convolutions give a frame
    layers: int
    width: int  # of a hidden layer

    @property
    def is_ctc(self) -> bool:
        return any(name.endswith("ForCTC") for name in self.config.get("architectures") or ())

    @property
    def digest(self) -> str:
        """Of the weights. A process reads them for it once."""
        stats = [(path, path.stat()) for path in _find_weights(self.folder)]
        return _digest(tuple((path, stat.st_size, stat.st_mtime_ns) for path, stat in stats))

    def frame_count(self, samples: int) -> int:
        return max((samples - self.span) // self.hop + 1, 0)

    def json(self, name: str) -> dict[str, Any]:
        """One of its files; empty if there is none."""
        return _read_json(self.folder / name)


def open_pretrained(name: str | os.PathLike[str], encoder: bool = False) -> Pretrained:
    """From a folder or the hub. Only a name that the hub's cache lacks uses the network.

    Only an `encoder` may be Whisper.
    """
    if is_hub_name(name):
        name, folder = str(name), _fetch(str(name), encoder)
    else:
        folder = Path(name).expanduser().absolute()
        if not folder.is_dir():
            raise InputError("no such folder, and not a hub name such as owner/model", name)
        name = str(folder)
    config, audio = _read_json(folder / "config.json"), _read_audio_settings(folder)
    _check_kind(config, name, encoder)
    if not _find_weights(folder):
        cause = "it has no model.safetensors. Other formats can run code, and are not loaded"
        raise InputError(cause, name)
    if config.get("model_type") == "whisper":  # 25 ms spectra, of which every second is a frame
        config |= {"conv_kernel": [400], "conv_stride": [320], "hidden_size": config.get("d_model")}
        config["num_hidden_layers"] = config.get("encoder_layers")
    try:
        kernels, strides = config["conv_kernel"], config["conv_stride"]
        span = 1 + sum((size - 1) * math.prod(strides[:i]) for i, size in enumerate(kernels))
        return Pretrained(
            name,
            folder,
            config,
            int(audio.get("sampling_rate", 16000)),
            bool(audio.get("do_normalize", True)),
            math.prod(strides),
            span,
            int(config["num_hidden_layers"]),
            int(config["hidden_size"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"a setting is missing or wrong: {error}", folder / "config.json"
        ) from None


def require_extra(name: str) -> None:
    if not all(map(importlib.util.find_spec, ("transformers", "huggingface_hub"))):
        cause = "a pretrained network needs the neural extra: pip install 'segscore[neural]'"
        raise InputError(cause if Path(name).exists() else f"no such folder, and {cause}", name)


def _check_kind(config: dict[str, Any], name: str, encoder: bool) -> None:
    if not config:
        raise InputError("it has no config.json, so it is not a transformers model", name)
    if encoder and config.get("model_type") == "whisper":
        return
    if "conv_stride" not in config or config.get("add_adapter"):
        raise InputError(
            f"this is a {config.get('model_type')} model. segscore runs CTC networks and encoders "
            "that take the waveform, such as wav2vec2, HuBERT and WavLM, and Whisper as encoder=",
            name,
        )


def _fetch(name: str, encoder: bool) -> Path:
    require_extra(name)
    import huggingface_hub as hub
    from huggingface_hub import errors

    cached = hub.try_to_load_from_cache(name, "config.json")
    if isinstance(cached, str) and _is_whole(Path(cached).parent, encoder):
        return Path(cached).parent
    _log.info("%s is not a folder here, so it is looked for on the Hugging Face hub", name)
    try:
        # The configuration comes first, so that a model of the wrong kind costs no download.
        _check_kind(_read_json(Path(hub.hf_hub_download(name, "config.json"))), name, encoder)
        return Path(hub.snapshot_download(name, allow_patterns=_FILES))
    except InputError:
        raise
    except Exception as error:  # the hub's HTTP library has its own classes, and has changed
        answer = getattr(error, "response", getattr(error.__cause__, "response", None))
        if isinstance(error, errors.GatedRepoError):
            cause = "the hub gives it only to those who accept its terms and log in (hf auth login)"
        elif getattr(answer, "status_code", None) in (401, 403, 404):
            cause = "no such folder, and the hub has no such model that is open to you"
        elif isinstance(error, OSError) and error.errno and error.filename:
            raise  # the disk's fault
        else:
            cause = "no such folder. The hub cannot be reached, and its cache lacks this model"
        raise InputError(cause, name) from None


def _is_whole(folder: Path, encoder: bool) -> bool:
    """False for what an interrupted download leaves, or a program that took only some files."""
    shards = _read_json(folder / "model.safetensors.index.json").get("weight_map", {}).values()
    weights = all((folder / name).exists() for name in set(shards) or ["model.safetensors"])
    tokens = encoder or any((folder / name).exists() for name in ("vocab.json", "tokenizer.json"))
    return weights and tokens and bool(_read_audio_settings(folder))


def _read_audio_settings(folder: Path) -> dict[str, Any]:
    nested = _read_json(folder / "processor_config.json").get("feature_extractor")
    return nested or _read_json(folder / "preprocessor_config.json")


def _find_weights(folder: Path) -> list[Path]:
    return sorted(folder.glob("model*.safetensors"))


def _read_json(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}", path) from None
    if not isinstance(found, dict):
        raise InputError("expected a JSON object", path)
    return found


@functools.cache
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    whole = hashlib.sha256()
    for path, _, _ in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:16]
