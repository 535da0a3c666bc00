"""What `train` and `discover` share: a cache of models by content, and a test of the new model."""

import dataclasses
import functools
import json
import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

from segscore.commands.steps import inputs, lexicons
from segscore.commands.steps.listings import FAILED, failure_lines, write_failures
from segscore.errors import InputError
from segscore.formats.corpus import read_corpus
from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Failure, Utterance
from segscore.formats.writing import write_atomically
from segscore.models.model import Model
from segscore.models.storage import load_model, save_model
from segscore.runtime.folders import Folder, fingerprint, run_in_folder
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import Config, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.fields import Settings
from segscore.settings.jobs import Evaluation, Language
from segscore.settings.runtime import Reading
from segscore.training.recipe import Trained

logger = logging.getLogger(__name__)

_OUTPUTS = ("model.json", "model.safetensors", FAILED, "test")
_DECODE = COMMANDS["decode"]


def run_learning(
    config: Config,
    settings: Settings,
    utterances: Sequence[Utterance],
    lexicon: Lexicon | None,
    learn: Callable[[Path], Trained],
    texts: Mapping[str, Callable[[Model], str]] | None = None,
) -> Run:
    """`learn(work)` makes a model from these settings and inputs, and from nothing else.

    `texts` are more files to write beside the model, by name.
    """
    reading, texts = config.pick(Reading), texts or {}
    if all(utterance.text is None for utterance in utterances):
        raise InputError(f"{config.name} needs transcripts, and there are none", config["corpus"])
    test_digests = _read_test(config)

    @functools.cache
    def digests() -> dict[str, str | None]:
        return {
            "corpus": inputs.corpus_digest(utterances, reading, config["threads"]),
            "lexicon": inputs.lexicon_digest(lexicon) if lexicon else None,
        }

    def compute(folder: Folder) -> Metrics:
        entry = folder.work / "model"
        if config["cache"]:
            key = [config.name, version("segscore"), dataclasses.asdict(settings), digests()]
            entry = config["cache"] / "models" / fingerprint(key)[:32]
        trained = _learn_once(entry, learn)
        save_model(trained.model, folder.staged)
        for name, text in texts.items():
            (folder.staged / name).write_text(text(trained.model), "utf-8")
        metrics = {
            **trained.metrics,
            "utterances": len(utterances),
            **write_failures(folder.staged, sorted(trained.failures)),
            "vocabulary": len(trained.model.lexicon.entries),
            "phones": len(trained.model.phones),
        }
        return _tested(metrics, trained.model, config, folder) if config["test"] else metrics

    return run_in_folder(config, compute, (*_OUTPUTS, *texts), lambda: digests() | test_digests())


def _learn_once(entry: Path, learn: Callable[[Path], Trained]) -> Trained:
    """Jobs that want one model at the same time wait for the first of them to make it."""
    entry.mkdir(parents=True, exist_ok=True)
    with FileLock(entry / "lock"):
        try:
            notes = json.loads((entry / "trained.json").read_text("utf-8"))
            failures = [Failure(*failure) for failure in notes["failures"]]
            trained = Trained(model=load_model(entry), failures=failures, metrics=notes["metrics"])
        except (FileNotFoundError, ValueError):  # not made yet, or damaged
            (entry / "trained.json").unlink(missing_ok=True)
        else:
            logger.info("reusing the model trained in %s", entry)
            return trained
        (work := entry / "work").mkdir(exist_ok=True)
        trained = learn(work)
        save_model(trained.model, entry)
        notes = {"failures": trained.failures, "metrics": trained.metrics}
        write_atomically(entry / "trained.json", json.dumps(notes))
        shutil.rmtree(work)
        # As it was saved, so that a test gives the same figures whether or not the cache had it.
        return dataclasses.replace(trained, model=load_model(entry))


def _read_test(config: Config) -> Callable[[], dict[str, str]]:
    """Read the test's inputs now, so that a mistake in them does not wait for training to end."""
    evaluation, language = config.pick(Evaluation), config.pick(Language)
    reading = config.pick(Reading)
    if evaluation.test is None:
        if language.given or evaluation.test_lexicon:
            name = next(iter(language.given), "test_lexicon")
            raise InputError(f"{name} is for testing the new model, so it needs test=CORPUS")
        return dict
    digests = inputs.language_digests(inputs.read_language(config))
    if evaluation.test_lexicon:
        lexicon = lexicons.open_lexicon(evaluation.test_lexicon, reading)
        digests["test_lexicon"] = inputs.lexicon_digest(lexicon)
    utterances = read_corpus(evaluation.test, reading)
    return lambda: digests | {"test": inputs.corpus_digest(utterances, reading, config["threads"])}


def _tested(metrics: Metrics, model: Model, config: Config, folder: Folder) -> Metrics:
    """`metrics`, with those of decoding `test` into `out/test`."""
    decoding = {key.group for key in _DECODE.keys.values()}
    keys = [key for key in config.command.keys.values() if key.group in decoding]
    values = {key.field: config[key.name] for key in keys}
    values |= {"model": model, "corpus": config["test"], "lexicon": config["test_lexicon"]}
    try:
        tested = _DECODE.module().run(configure("decode", **values | {"out": folder.path / "test"}))
    except InputError as error:  # the model is worth keeping all the same
        return metrics | {"error": f"the test was refused: {error}", "status": 2}
    figures = {name: value for name, value in tested.metrics.items() if name not in metrics}
    for name in ("command", "seconds", "first_failure"):
        figures.pop(name, None)
    status = 3 if metrics["failed"] else tested.status
    return metrics | figures | {"test": tested.metrics, "status": status}


def learnt_model(run: Run) -> Model:
    """For a Python caller, who gets no exit status."""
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
        *failure_lines(metrics | {"unusable_words": 0}),
    ]
    if "test" in metrics:
        lines += [
            f"test: {line}" for line in _DECODE.module().summary(metrics["test"]).splitlines()
        ]
    return "\n".join([*lines, metrics["error"]] if "error" in metrics else lines)
