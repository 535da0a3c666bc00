"""`segscore train`: recordings and transcripts to a model."""

from pathlib import Path

from segscore.commands.steps import inputs, learning, lexicons
from segscore.formats.corpus import read_corpus
from segscore.formats.lexicon import Lexicon
from segscore.models.model import Model
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Run
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import Trained, train_model

summary = learning.summary


def train(
    corpus: PathLike,
    lexicon: Lexicon | PathLike | None = None,
    *,
    out: PathLike | None = None,
    **settings: Setting,
) -> Model:
    """Train a model, and save it in `out` if that is given.

    `settings` are the other keys of `segscore train --help`.
    """
    config = configure("train", corpus=corpus, lexicon=lexicon, out=out, **settings)
    return learning.learnt_model(run(config))


def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Training), config.pick(Runtime), config.pick(Reading)
    inputs.require_runtime(runtime)
    utterances = read_corpus(config["corpus"], reading)
    lexicon = lexicons.open_lexicon(config["lexicon"], reading) if config["lexicon"] else None

    def learn(work: Path) -> Trained:
        return train_model(utterances, lexicon, settings, runtime, reading, work, config["cache"])

    return learning.run_learning(config, settings, utterances, lexicon, learn)
