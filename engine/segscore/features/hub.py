"""A pretrained network's files: in a folder, or fetched by name from the Hugging Face hub."""

import importlib.util
import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from segscore.errors import InputError

WEIGHTS = "model*.safetensors"

_SETTINGS = ("*config.json", "vocab.json", "tokenizer.json", "*tokens*.json", "*.model")
_VOCABULARIES = ("vocab.json", "tokenizer.json", "tokenizer.model", "spiece.model")

_log = logging.getLogger(__name__)


def fetch_network(
    name: str, extras: Sequence[str], with_tokens: bool, check: Callable[[Path], object]
) -> Path:
    """Return the folder of a network in the hub's cache. Only what the cache lacks is asked for.

    Args:
        name: `owner/model` or `owner/model@revision`.
        extras: Small files that are needed besides the usual ones.
        with_tokens: Whether a tokenizer is needed.
        check: Sees the folder before the weights are downloaded, and raises if it is of no use.
    """
    import huggingface_hub as hub

    repository, _, wanted = name.partition("@")
    revision = wanted or None
    cached = hub.try_to_load_from_cache(repository, "config.json", revision=revision)
    if isinstance(cached, str) and _is_whole(Path(cached).parent, extras, with_tokens):
        return Path(cached).parent

    def download(*patterns: str) -> Path:
        try:
            return Path(
                hub.snapshot_download(repository, revision=revision, allow_patterns=[*patterns])
            )
        except Exception as error:  # the hub's HTTP library has its own classes, and has changed
            if isinstance(error, OSError) and error.errno and error.filename:
                raise  # the disk's fault
            raise InputError(_explain_failure(error), name) from None

    _log.info("%s is not a folder here, so it is looked for on the Hugging Face hub", name)
    check(download(*_SETTINGS, *extras))
    return download(*_SETTINGS, *extras, f"{WEIGHTS}*")


def require_extra(name: str) -> None:
    """Refuse the network of this name unless the packages that run it are installed."""
    if not all(map(importlib.util.find_spec, ("transformers", "huggingface_hub"))):
        cause = "a pretrained network needs the neural extra: pip install 'segscore[neural]'"
        raise InputError(cause if Path(name).exists() else f"no such folder, and {cause}", name)


def has_vocabulary(folder: Path) -> bool:
    return any((folder / name).exists() for name in _VOCABULARIES)


def read_audio_settings(folder: Path) -> dict[str, Any]:
    """Return what the network's feature extractor was saved with; nothing if it was not saved."""
    nested = read_json(folder / "processor_config.json").get("feature_extractor")
    return nested or read_json(folder / "preprocessor_config.json")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a file, or an empty one if there is no file."""
    try:
        found = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}", path) from None
    if not isinstance(found, dict):
        raise InputError("expected a JSON object", path)
    return found


def _is_whole(folder: Path, extras: Sequence[str], with_tokens: bool) -> bool:
    """False for what an interrupted download leaves, or a program that took only some files."""
    shards = read_json(folder / "model.safetensors.index.json").get("weight_map", {}).values()
    needed = [*(set(shards) or ["model.safetensors"]), *extras]
    if with_tokens and not has_vocabulary(folder):
        return False
    return all((folder / name).exists() for name in needed) and bool(read_audio_settings(folder))


def _explain_failure(error: Exception) -> str:
    from huggingface_hub import errors

    answer = getattr(error, "response", getattr(error.__cause__, "response", None))
    if isinstance(error, errors.GatedRepoError):
        return "the hub gives it only to those who accept its terms and log in (hf auth login)"
    if isinstance(error, errors.RevisionNotFoundError):
        return "the hub has no such revision of this model"
    if getattr(answer, "status_code", None) in (401, 403, 404):
        return "no such folder, and the hub has no such model that is open to you"
    return "no such folder. The hub cannot be reached, and its cache lacks this model"
