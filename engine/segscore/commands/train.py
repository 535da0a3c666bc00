"""`segscore train`: recordings and transcripts to a model."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path

from segscore.corpora.digests import DigestedCorpus, digest_corpus, require_unchanged
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import require_transcripts, warn_of_empty_transcripts
from segscore.errors import InputError, format_count
from segscore.features.pretrained import open_pretrained
from segscore.formats import account
from segscore.lexicons.lexicon import Lexicon
from segscore.models.loading import digest_model, open_trained_model
from segscore.models.model import Model
from segscore.models.storage import load_model, save_model
from segscore.outputs import listings
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Language, Pronouncing, Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.settings.training import Training
from segscore.training.adaptation import require_adaptable
from segscore.training.cache import fetch_trained
from segscore.training.recipe import Trained, train_model
from segscore.vocabulary.base import WordSources
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.lexicon_files import open_lexicon
from segscore.vocabulary.pronounced import PronouncedVocabulary

logger = logging.getLogger(__name__)

MODEL_FILES = ("model.json", "model.safetensors", listings.FAILED, listings.DAMAGED, "test")


def train(
    corpus: PathLike,
    lexicon: Lexicon | PathLike | None = None,
    *,
    out: PathLike | None = None,
    init: Model | PathLike | None = None,
    **settings: Setting,
) -> Model:
    """Train a model on recordings and their transcripts.

    Args:
        corpus: The corpus's path.
        lexicon: The words' pronunciations: a file, `"cmudict"` or a loaded lexicon. Without
            one, letters are taken as phones.
        out: The folder to save the model in.
        init: A model to adapt to the corpus, rather than start from nothing.
        **settings: The other keys of `segscore train --help`.
    """
    config = configure("train", corpus=corpus, lexicon=lexicon, init=init, out=out, **settings)
    return load_new_model(run(config))


@account.keep_account()
def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Training), config.pick(Runtime), config.pick(Reading)
    sharding, cache = config.pick(Sharding), config["cache"]
    require_runtime(runtime, sharding)
    corpus = read_training_corpus(config)
    init = open_trained_model(config["init"]) if config["init"] else None
    if init:
        require_adaptable(init, settings)
    sources = WordSources(config["lexicon"], config.pick(Pronouncing), reading, cache)
    words = PronouncedVocabulary(init, sources)
    lexicon = words.lexicon if init else words.base if config["lexicon"] else None
    digests = {"corpus": corpus.digest, "lexicon": lexicon.digest if lexicon else None}
    if init:
        digests["init"] = digest_model(init)
    if words.extra.entries:
        digests["extra_lexicon"] = words.extra.digest
    if settings.encoder:
        digests["encoder"] = open_pretrained(settings.encoder, encoder=True).digest
    outputs = (*MODEL_FILES, listings.GUESSES)

    with run_folder(config, outputs, (digests | digest_test(config)).items()) as folder:
        if folder.finished:
            return folder.finished
        utterances, written_in = corpus.utterances, config["transcripts"]
        if not settings.whole_words:
            utterances, lexicon = words.read_for_training(utterances, written_in, settings)
            digests["lexicon"] = lexicon.digest
        trained = fetch_model(
            lambda work: train_model(
                utterances, lexicon, settings, runtime, reading, work, cache, sharding, init
            ),
            [dataclasses.asdict(settings), written_in, digests],
            corpus,
            folder,
        )
        trained = dataclasses.replace(trained, model=words.restore_lexicon(trained.model, lexicon))
        metrics = write_model(folder.staged, trained, len(utterances))
        metrics |= listings.write_guesses(folder.staged, words.guesses)
        if trained.model.alphabet and not init:
            metrics["letters"] = trained.model.alphabet.describe()
        return folder.publish(run_test(metrics, trained.model, folder))


def read_training_corpus(config: Config) -> DigestedCorpus:
    reading = config.pick(Reading)
    utterances = read_corpus(config["corpus"], reading)
    require_transcripts(utterances, config.name, config["corpus"])
    warn_of_empty_transcripts(utterances)
    return digest_corpus(utterances, reading, config["threads"])


def fetch_model(
    make: Callable[[Path], Trained], inputs: object, corpus: DigestedCorpus, folder: Folder
) -> Trained:
    """Return the model that `make` makes of `inputs`, from the job's cache if it is there."""
    config = folder.config

    def make_for_cache(work: Path) -> Trained:
        trained = make(work)
        if config["cache"]:
            require_unchanged(corpus, config.pick(Reading), config["threads"])
        return trained

    return fetch_trained(make_for_cache, [config.name, inputs], folder.work, config["cache"])


def write_model(folder: Path, trained: Trained, utterances: int) -> Metrics:
    save_model(trained.model, folder)
    return {
        "utterances": utterances,  # unless chapters were cut into more
        **trained.metrics,
        **listings.write_failures(folder, sorted(trained.failures), sorted(trained.damaged)),
        "vocabulary": len(trained.model.lexicon.entries),
        "phones": len(trained.model.phones),
    }


def digest_test(config: Config) -> dict[str, str | None]:
    """Read the test's inputs now, so that a mistake in them does not wait for training to end."""
    settings, reading = config.pick(Language), config.pick(Reading)
    if config["test"] is None:
        if settings.given or config["test_lexicon"]:
            name = next(iter(settings.given), "test_lexicon")
            raise InputError(f"{name} is for testing the new model, so it needs test=CORPUS")
        return {}
    config.pick(Decoding).require_search(settings.isolated)
    language = LanguageSource(settings, reading.encoding)
    language.require_some()
    if language.lm:
        language.lm.validate()
    digests = dict(language.digest_files())
    if config["test_lexicon"]:
        digests["test_lexicon"] = open_lexicon(config["test_lexicon"], reading).digest
    utterances = read_corpus(config["test"], reading)
    return digests | {"test": digest_corpus(utterances, reading, config["threads"]).digest}


def run_test(metrics: Metrics, model: Model, folder: Folder) -> Metrics:
    """Decode `test` into `out/test`, if it is given, and return `metrics` with the test's."""
    config, decode = folder.config, COMMANDS["decode"]
    if not config["test"]:
        return metrics
    groups = {key.group for key in decode.keys.values()}
    keys = {k.field: config[k.name] for k in config.command.keys.values() if k.group in groups}
    keys |= {"model": model, "corpus": config["test"], "lexicon": config["test_lexicon"]}
    try:
        tested = decode.module().run(configure("decode", **keys | {"out": folder.path / "test"}))
    except InputError as error:  # the model is worth keeping all the same
        return metrics | {"error": f"the test was refused: {error}", "status": 2}
    figures = {name: value for name, value in tested.metrics.items() if name not in metrics}
    for name in ("command", "seconds", "first_failure"):
        figures.pop(name, None)
    status = 3 if metrics["failed"] or metrics["damaged"] else tested.status
    return metrics | figures | {"test": tested.metrics, "status": status}


def load_new_model(run: Run) -> Model:
    """Return a run's model to a Python caller, who gets no exit status."""
    if "error" in run.metrics:
        raise InputError(run.metrics["error"])
    if failed := run.metrics["failed"]:
        logger.warning("%d utterances failed; the first, %s", failed, run.metrics["first_failure"])
    return load_model(run.out)


def summary(metrics: Metrics, phones: str = "phones") -> str:
    used = metrics["utterances"] - metrics["failed"]
    lines = [
        f"a model of {metrics['phones']} {phones} and {metrics['vocabulary']} words, "
        f"from {used} utterances, in {metrics['seconds']:.1f} s",
        *listings.describe_listings(metrics | {"unusable_words": 0}),
    ]
    if "letters" in metrics:
        lines.append(metrics["letters"])
    if "chapters" in metrics:
        chapters = format_count(metrics["chapters"], "chapter")
        words = f"{metrics['chapter_words_used']} of their {metrics['chapter_words']} words"
        lines.append(f"{chapters} cut into utterances, with {words}")
    if "test" in metrics:
        tested = COMMANDS["decode"].module().summary(metrics["test"])
        lines += [f"test: {line}" for line in tested.splitlines()]
    return "\n".join([*lines, metrics["error"]] if "error" in metrics else lines)
