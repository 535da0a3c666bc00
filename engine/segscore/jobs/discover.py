"""`segscore discover`: recordings of words to a model, with the lexicon that it learnt."""

from pathlib import Path

from segscore.discovery import discover_model
from segscore.formats.corpus import read_corpus
from segscore.jobs.options.config import Config, PathLike, Setting, configure
from segscore.jobs.running.runs import Run
from segscore.jobs.steps import inputs, learning
from segscore.models.model import Model
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime
from segscore.training.recipe import Trained

summary = learning.summary


def discover(corpus: PathLike, *, out: PathLike | None = None, **settings: Setting) -> Model:
    """Learn units and a lexicon, and save the model in `out` if that is given.

    `settings` are the other keys of `segscore discover --help`.
    """
    return learning.learnt_model(run(configure("discover", corpus=corpus, out=out, **settings)))


def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Discovery), config.pick(Runtime), config.pick(Reading)
    inputs.require_runtime(runtime)
    utterances = read_corpus(config["corpus"], reading)

    def learn(work: Path) -> Trained:
        return discover_model(utterances, settings, runtime, reading, work, config["cache"])

    return learning.run_learning(config, settings, utterances, None, learn)
