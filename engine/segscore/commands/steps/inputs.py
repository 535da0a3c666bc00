"""A job's inputs: opening them, whether paths or loaded objects, and digests of their contents."""

import hashlib
import itertools
import logging
import statistics
from array import array
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from segscore.audio.reading import content_hash
from segscore.corpora.layouts import read_corpus
from segscore.corpora.sidecars import has_words
from segscore.errors import InputError, examples
from segscore.features.pretrained import open_pretrained
from segscore.features.scores import ScoreFrontEnd
from segscore.formats.jsgf import Grammar
from segscore.formats.matrices import read_features
from segscore.formats.text import open_again
from segscore.kernels.backends import HOST, gpus_named, thread_map
from segscore.kernels.guard import require_backend
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.tokens import read_tokens
from segscore.lm.loading import LanguageModelFile
from segscore.models.ctc import CtcModel
from segscore.models.model import Model
from segscore.models.storage import load_model, model_hash
from segscore.records.utterances import Utterance
from segscore.runtime.folders import Digests
from segscore.runtime.options.config import Config
from segscore.runtime.options.keys import keys_of
from segscore.runtime.resources import own_runtime
from segscore.settings.fields import is_hub_name
from segscore.settings.jobs import OpenVocabulary, SavedScores, Sharding
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)

_SAMPLES = 5  # matrices of scores that a list of tokens is checked against
EMPTY = "the transcript is empty"
WHERE_TRANSCRIPTS_ARE = (
    "That of a.wav is a.txt, a.lab, a.TextGrid, a.srt or a.vtt; or its line in a transcripts.txt "
    "of 'id text' lines, in a manifest's column 'text', or in Kaldi's file 'text'"
)


def require_runtime(runtime: Runtime, sharding: Sharding | None = None) -> None:
    """Refuse a device or back end that this machine lacks, before any input is read."""
    runtime = own_runtime(runtime, sharding or Sharding())
    require_backend(runtime.backend, next(iter(gpus_named(runtime.device)), HOST))


def open_model(model: Path | Model) -> Model:
    if is_network(model):
        cause = "no model of segscore's is here. A CTC network serves only decode and align"
        raise InputError(cause, str(model))
    return model if isinstance(model, Model) else load_model(model)


def is_network(model: Path | Model | None) -> bool:
    """Whether it is a hub name, or a folder that transformers wrote."""
    if not isinstance(model, Path) or (model / "model.json").exists():
        return False
    return is_hub_name(model) or (model.is_absolute() and (model / "config.json").is_file())


def open_search_model(config: Config) -> Model | CtcModel:
    """That of `decode` or `align`: `model`, or else what made the scores that `tokens` names."""
    model, saved = config["model"], config.pick(SavedScores)
    if model and saved.tokens:
        raise InputError("model and tokens cannot be used together: tokens= is for saved scores")
    if saved.tokens:
        return _saved_scores(saved, config)
    if saved != SavedScores():
        raise InputError("score_shift_ms= needs tokens=")
    if is_network(model):
        return CtcModel.from_pretrained(open_pretrained(model))
    for key in keys_of(OpenVocabulary):
        if config.values.get(key.name, key.default) != key.default:
            raise InputError(f"{key.name}= needs a CTC model")
    return open_model(model)


def _saved_scores(saved: SavedScores, config: Config) -> CtcModel:
    assert saved.tokens
    if not config["corpus"]:
        raise InputError("tokens= needs corpus=, the scores whose columns it names")
    samples, problems = [], []
    for utterance in read_corpus(config["corpus"], config.pick(Reading)):
        if not utterance.has_features:
            cause = "tokens= needs a corpus of scores (.npy or feats.scp), but this is audio"
            raise InputError(cause, utterance.source)
        try:
            samples.append(read_features(utterance))
        except InputError as error:
            problems.append(error)
        if len(samples) == _SAMPLES:
            break
    if not samples:
        raise problems[0]
    width = statistics.mode(scores.shape[1] for scores in samples)
    tokens = read_tokens(saved.tokens, width, config["encoding"])
    best = [c for scores in samples if scores.shape[1] == width for c in scores.argmax(1).tolist()]
    if 20 * best.count(tokens.blank) < len(best):
        message = "%s: the blank, column %d, is seldom the best token. Is the list in their order?"
        logger.warning(message, saved.tokens, tokens.blank)
    return CtcModel(tokens, ScoreFrontEnd(width, saved.score_shift_ms / 1000))


def read_transcribed(config: Config) -> list[Utterance]:
    utterances = read_corpus(config["corpus"], config.pick(Reading))
    if all(utterance.text is None for utterance in utterances):
        if utterances[0].waveform:
            raise InputError(f"{config.name} needs transcripts: give Audio(samples, rate, text)")
        cause = f"{config.name} needs transcripts, and there are none. {WHERE_TRANSCRIPTS_ARE}"
        raise InputError(cause, config["corpus"])
    if config.name == "align":
        return [replace(u, problem=EMPTY) if has_empty_text(u) else u for u in utterances]
    if empty := [utterance.id for utterance in utterances if has_empty_text(utterance)]:
        message = "%d transcripts are empty, so their audio is taken for silence: %s"
        logger.warning(message, len(empty), examples(empty))
    return utterances


def has_empty_text(utterance: Utterance) -> bool:
    return not utterance.problem and utterance.text is not None and not has_words(utterance.text)


def warn_of_lone_utterances(utterances: Sequence[Utterance]) -> None:
    """For adapt=true."""
    if (alone := sum(not utterance.speaker for utterance in utterances)) > 1:
        logger.warning(
            "%d utterances name no speaker, so each is adapted to alone, which helps only long "
            "ones. Put each speaker's files in a subfolder, or give utt2spk.",
            alone,
        )


def digests(
    config: Config, language: LanguageModelFile | Grammar | None = None, **inputs: Any
) -> Digests:
    """The digest of each input's content, by its key, made only when it is asked for."""
    for key, value in inputs.items():
        if isinstance(value, Model):
            yield key, model_hash(value)
        elif isinstance(value, CtcModel):
            yield key, value.digest
        elif isinstance(value, Lexicon):
            yield key, lexicon_digest(value)
        elif value and isinstance(value[0], Path):
            yield key, file_digest(*value)
        else:
            yield key, value and corpus_digest(value, config.pick(Reading), config["threads"])
    if isinstance(language, Grammar):
        yield "grammar", file_digest(*language.files)
    elif language:
        yield "lm_text" if language.order else "lm", file_digest(Path(language.path))


def file_digest(*paths: Path) -> str:
    digests = []
    for path in paths:
        with open_again(path) as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return "".join(digests)


def lexicon_digest(lexicon: Lexicon) -> str:
    variants = list(itertools.chain.from_iterable(lexicon.entries.values()))
    lines = [*lexicon.entries, *(" ".join(variant.phones) for variant in variants)]
    digest = hashlib.sha256("\n".join(lines).encode(errors="backslashreplace"))
    digest.update(array("q", map(len, lexicon.entries.values())))
    digest.update(array("d", [variant.weight for variant in variants]))
    return digest.hexdigest()


def corpus_digest(utterances: Sequence[Utterance], reading: Reading, threads: int) -> str:
    """Of every id, speaker, transcript and byte of audio; not of where the files are."""

    def of_stretch(first: int) -> bytes:
        digest = hashlib.sha256()
        for utterance in utterances[first : first + 256]:
            try:
                content = content_hash(utterance, reading)
            except InputError as error:  # it will fail; once mended, the corpus is another
                content = error.cause
            text = utterance.text and utterance.text.replace("\n", " ")
            facts = (utterance.id, utterance.speaker, text, utterance.recording, content)
            digest.update(ascii(facts).encode())
            if utterance.cues:
                digest.update(ascii(utterance.cues).encode())
            if utterance.side or (utterance.has_features and utterance.is_segment):
                digest.update(ascii((utterance.side, utterance.start)).encode())
        return digest.digest()

    stretches = thread_map(of_stretch, range(0, len(utterances), 256), threads)
    return hashlib.sha256(b"".join(stretches)).hexdigest()
