"""What a pretrained network takes and gives, as transformers tells it without the weights."""

import bisect
import contextlib
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError, examples
from segscore.features import hub
from segscore.lexicons.tokens import TokenSet, check_tokens
from segscore.settings.fields import is_hub_name

_WHISPER_FRAMES = (320, 400)  # 25 ms spectra, of which every second is a frame


@dataclass(frozen=True, eq=False)
class Pretrained:
    """A CTC network or an encoder, in transformers' format."""

    name: str  # on the hub, or the folder's absolute path
    folder: Path
    config: dict[str, Any]
    extractor: Any  # its own feature extractor
    hop: int  # samples between frames
    span: int  # the fewest samples that give a frame
    tokens: TokenSet | None = None  # an encoder has none
    language: str | None = None  # whose adapter replaces some of the weights

    @property
    def sample_rate(self) -> int:
        return self.extractor.sampling_rate

    @property
    def layers(self) -> int:
        """How many transformer blocks an encoder has."""
        return self.config.get("encoder_layers") or self.config["num_hidden_layers"]

    @property
    def width(self) -> int:
        """The size of an encoder's hidden layer."""
        return self.config.get("d_model") or self.config["hidden_size"]

    @property
    def weight_files(self) -> list[Path]:
        return sorted(self.folder.glob(hub.WEIGHTS))

    @property
    def digest(self) -> str:
        """A digest of the weights. A process reads them for it once."""
        adapters = [self.folder / _name_adapter(self.language)] if self.language else []
        stats = [(path, path.stat()) for path in self.weight_files + adapters]
        return _digest(tuple((path, stat.st_size, stat.st_mtime_ns) for path, stat in stats))

    def frame_count(self, samples: int) -> int:
        return max((samples - self.span) // self.hop + 1, 0)

    def make_input(self, samples: np.ndarray) -> Tensor:
        """Return what the network takes for this audio: samples [N], or spectra [N, F]."""
        return _extract(self.extractor, samples)


def open_pretrained(
    name: str | os.PathLike[str], encoder: bool = False, language: str | None = None
) -> Pretrained:
    """Open a network. One that cannot be used is refused before its weights are downloaded.

    Args:
        name: A folder, or `owner/model` or `owner/model@revision` on the Hugging Face hub.
        encoder: Whether its hidden layers are wanted, and not its CTC scores.
        language: Which adapter to use, of a network that has one for each language.
    """
    if language and not re.fullmatch(r"[\w-]+", language):
        raise InputError(f"language={language} is not the code of a language, such as fra")
    if is_hub_name(name):
        name = str(name)
        hub.require_extra(name)
        check = functools.partial(_describe, name, encoder=encoder, language=language)
        extras = [_name_adapter(language)] if language else []
        folder = hub.fetch_network(name, extras, not encoder, check)
    else:
        folder = Path(name).expanduser().absolute()
        if not folder.is_dir():
            raise InputError("no such folder, and not a hub name such as owner/model", name)
        name = str(folder)
        hub.require_extra(name)
    network = _describe(name, folder, encoder, language)
    if not network.weight_files:
        cause = "it has no model.safetensors. Other formats can run code, and are not loaded"
        raise InputError(cause, name)
    return network


@contextlib.contextmanager
def use_transformers(name: str) -> Iterator[Any]:
    """Give the library, silenced. Whatever it raises becomes a refusal of the network `name`."""
    import transformers

    logging = transformers.logging
    level = logging.get_verbosity()
    bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield transformers
    except (InputError, MemoryError):
        raise
    except Exception as error:  # transformers and safetensors raise many classes for bad files
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"transformers cannot load it: {cause}", name) from None
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def _describe(name: str, folder: Path, encoder: bool, language: str | None) -> Pretrained:
    """Read all that needs no weights."""
    given = hub.read_json(folder / "config.json")
    _check_kind(given, name, encoder)
    with use_transformers(name) as transformers:
        config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        if hub.read_audio_settings(folder):
            loader = transformers.AutoFeatureExtractor
            extractor = loader.from_pretrained(folder, trust_remote_code=False)
        elif "conv_stride" in given:
            extractor = transformers.Wav2Vec2FeatureExtractor()
        elif config.model_type == "whisper":
            extractor = transformers.WhisperFeatureExtractor(config.num_mel_bins)
        else:
            raise InputError("it has no preprocessor_config.json to describe its spectra", name)
        if config.model_type == "whisper":
            return Pretrained(name, folder, given, extractor, *_WHISPER_FRAMES)
        with torch.device("meta"):
            kind = transformers.AutoModel if encoder else transformers.AutoModelForCTC
            outline = kind.from_config(config, trust_remote_code=False)
        hop, span = _measure_frames(outline, extractor)
        if encoder:
            return Pretrained(name, folder, given, extractor, hop, span)
        adapter = _choose_adapter(name, folder, language)
        tokens = _read_tokens(transformers, name, folder, config, adapter)
        return Pretrained(name, folder, given, extractor, hop, span, tokens, adapter)


def _check_kind(config: dict[str, Any], name: str, encoder: bool) -> None:
    if not config:
        raise InputError("it has no config.json, so it is not a transformers model", name)
    kind = config.get("model_type")
    encodes = kind == "whisper" or ("conv_stride" in config and not config.get("add_adapter"))
    if encoder and not encodes:
        cause = "An encoder is Whisper, or takes the waveform as wav2vec2, HuBERT and WavLM do"
        raise InputError(f"this is a {kind} model. {cause}", name)
    if encoder and config.get("squeeze_factor", 1) > 1:
        raise InputError("its hidden layers are not at the rate of its frames", name)
    if not encoder and not any(x.endswith("ForCTC") for x in config.get("architectures") or ()):
        advice = ". Train on it with encoder=" if encodes else ""
        cause = f"this {kind} model has no CTC head, so it cannot decode or align{advice}"
        raise InputError(cause, name)


def _extract(extractor: Any, samples: np.ndarray) -> Tensor:
    """Extractors of spectra may add a frame of padding, which is dropped."""
    made = extractor(samples, sampling_rate=extractor.sampling_rate, return_tensors="pt")
    values = made[extractor.model_input_names[0]][0].float()
    return values[: int(made["attention_mask"].sum())] if "attention_mask" in made else values


def _measure_frames(outline: Any, extractor: Any) -> tuple[int, int]:
    """Return the hop and the span, from the lengths of audio at which a frame is gained.

    No setting gives them for every kind of network, but each kind can count its frames.
    """
    count_outputs = getattr(outline, "_get_subsampling_output_length", None)
    count_outputs = count_outputs or outline._get_feat_extract_output_lengths

    def count_frames(samples: int) -> int:
        inputs = _extract(extractor, np.zeros(samples, np.float32))
        return int(count_outputs(torch.tensor([len(inputs)])))

    lengths = range(extractor.sampling_rate // 2, extractor.sampling_rate)
    frames = count_frames(lengths[0])
    first, second = (
        lengths[bisect.bisect_left(lengths, frames + more, key=count_frames)] for more in (1, 2)
    )
    hop = second - first
    return hop, first - frames * hop


def _name_adapter(language: str) -> str:
    return f"adapter.{language}.safetensors"


def _choose_adapter(name: str, folder: Path, language: str | None) -> str | None:
    """Return the language whose adapter is to be loaded, or None for the weights as they are."""
    vocabulary = hub.read_json(folder / "vocab.json")
    languages = [key for key, value in vocabulary.items() if isinstance(value, dict)]
    own = hub.read_json(folder / "tokenizer_config.json").get("target_lang")
    if not languages:
        if language:
            raise InputError("language= is for a network with adapters, and this has none", name)
        return None
    if (language or own) not in languages:
        near = [each for each in languages if language and each.startswith(language[:2])]
        cause = f"give language= as one of its {len(languages)}: {examples(near or languages)}"
        raise InputError(cause, name)
    if language and (folder / _name_adapter(language)).exists():
        return language
    if language and language != own:
        raise InputError(f"it has no {_name_adapter(language)}", name)
    return None


def _read_tokens(
    transformers: Any, name: str, folder: Path, config: Any, adapter: str | None
) -> TokenSet:
    """Ask the network's tokenizer for the tokens, the blank and the divider of words."""
    from safetensors import safe_open

    if not hub.has_vocabulary(folder):
        raise InputError("it has no vocab.json or tokenizer.json to name its tokens", name)
    described = any((folder / f"tokenizer{end}.json").exists() for end in ("", "_config"))
    loader = transformers.AutoTokenizer if described else transformers.Wav2Vec2CTCTokenizer
    tokenizer = loader.from_pretrained(folder, trust_remote_code=False)
    count = config.vocab_size
    if adapter:
        tokenizer.set_target_lang(adapter)
        with safe_open(folder / _name_adapter(adapter), "pt") as weights:
            count = weights.get_slice("lm_head.weight").get_shape()[0]
    # A tokenizer makes up the markers that its list lacks, and they may have no scores.
    numbers = tokenizer.get_vocab()
    names = {number: token for token, number in numbers.items()}
    names |= getattr(tokenizer, "decoder", {}) if not tokenizer.is_fast else {}
    if not names.keys() >= set(range(count)) or tokenizer.vocab_size > count:
        raise InputError(f"it lists {tokenizer.vocab_size} tokens, but gives {count} scores", name)
    blanks = (numbers.get(tokenizer.pad_token), config.pad_token_id, 0)
    blank = next(number for number in blanks if number is not None and number < count)
    divider = str(tokenizer.init_kwargs.get("word_delimiter_token"))
    listed = ["|" if names[i] == divider else names[i] for i in range(count)]
    return check_tokens(listed, blank, name)


@functools.cache
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    whole = hashlib.sha256()
    for path, _, _ in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:16]
