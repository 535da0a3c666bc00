"""What `train` and `discover` share: a cache of models by content, and a test of the new model."""

import dataclasses
import json
import logging
import shutil
from importlib.metadata import version

from filelock import FileLock

from segscore.commands.steps import inputs, lexicons
from segscore.commands.steps.guessing import guess_lines
from segscore.commands.steps.language import read_language, sayable_words
from segscore.commands.steps.listings import FAILED, counted, failure_lines, write_failures
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.formats.writing import write_atomically
from segscore.models.model import Model
from segscore.models.storage import load_model, save_model
from segscore.records.utterances import Failure
from segscore.runtime.folders import Digests, Folder, fingerprint
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import Config, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.fields import Settings
from segscore.settings.jobs import Evaluation, Language
from segscore.settings.runtime import Reading
from segscore.training.recipe import Trained

logger = logging.getLogger(__name__)

OUTPUTS = ("model.json", "model.safetensors", FAILED, "test")
_DECODE = COMMANDS["decode"]


class ModelCache:
    """The place of one model, which is made from these settings and inputs and nothing else.

    Jobs that want it at the same time wait at `lock` for the first of them to make it.
    """

    def __init__(self, folder: Folder, settings: Settings, digests: dict[str, str | None]) -> None:
        self._entry, config = folder.work / "model", folder.config
        if config["cache"]:
            key = [config.name, version("segscore"), dataclasses.asdict(settings), digests]
            self._entry = config["cache"] / "models" / fingerprint(key)[:32]
        self._entry.mkdir(parents=True, exist_ok=True)
        self.lock, self.work = FileLock(self._entry / "lock"), self._entry / "work"

    def load(self) -> Trained | None:
        """If it gives None, `work` is ready for training."""
        try:
            notes = json.loads((self._entry / "trained.json").read_text("utf-8"))
            failures = [Failure(*failure) for failure in notes["failures"]]
            model = load_model(self._entry)
        except (FileNotFoundError, ValueError):  # not made yet, or damaged
            (self._entry / "trained.json").unlink(missing_ok=True)
            self.work.mkdir(exist_ok=True)
            return None
        logger.info("reusing the model trained in %s", self._entry)
        return Trained(model=model, failures=failures, metrics=notes["metrics"])

    def save(self, trained: Trained) -> Trained:
        """Gives it as saved, so that a test's figures do not depend on who trained it."""
        save_model(trained.model, self._entry)
        notes = {"failures": trained.failures, "metrics": trained.metrics}
        write_atomically(self._entry / "trained.json", json.dumps(notes))
        shutil.rmtree(self.work)
        return dataclasses.replace(trained, model=load_model(self._entry))


def read_test(config: Config) -> Digests:
    """Read the test's inputs now, so that a mistake in them does not wait for training to end."""
    evaluation, language = config.pick(Evaluation), config.pick(Language)
    if evaluation.test is None:
        if language.given or evaluation.test_lexicon:
            name = next(iter(language.given), "test_lexicon")
            raise InputError(f"{name} is for testing the new model, so it needs test=CORPUS")
        return ()
    source, reading, more = read_language(config), config.pick(Reading), {}
    sayable_words(source, config, None)
    if evaluation.test_lexicon:
        more["test_lexicon"] = lexicons.open_lexicon(evaluation.test_lexicon, reading)
    return inputs.digests(config, source, **more, test=read_corpus(evaluation.test, reading))


def write_model(trained: Trained, utterances: int, folder: Folder) -> Metrics:
    save_model(trained.model, folder.staged)
    return {
        "utterances": utterances,  # unless chapters were cut into more
        **trained.metrics,
        **write_failures(folder.staged, sorted(trained.failures)),
        "vocabulary": len(trained.model.lexicon.entries),
        "phones": len(trained.model.phones),
    }


def with_test(metrics: Metrics, model: Model, folder: Folder) -> Metrics:
    """`metrics`, with those of decoding `test` into `out/test`, if that is given."""
    if not (config := folder.config)["test"]:
        return metrics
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
        *guess_lines(metrics),
        *failure_lines(metrics | {"unusable_words": 0}),
    ]
    if "chapters" in metrics:
        words = f"{metrics['chapter_words_used']} of their {metrics['chapter_words']} words"
        lines.append(f"{counted(metrics['chapters'], 'chapter')} cut into utterances, with {words}")
    if "test" in metrics:
        tested = _DECODE.module().summary(metrics["test"])
        lines += [f"test: {line}" for line in tested.splitlines()]
    return "\n".join([*lines, metrics["error"]] if "error" in metrics else lines)
