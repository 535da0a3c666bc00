"""`segscore discover`: recordings of words to a model, with the lexicon that it learnt."""

from pathlib import Path

from segscore.commands.steps import inputs, learning
from segscore.discovery.recipe import discover_model
from segscore.formats.corpus import read_corpus
from segscore.models.model import Model
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime
from segscore.training.recipe import Trained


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

    texts = {"lexicon.txt": _lexicon_text}
    return learning.run_learning(config, settings, utterances, None, learn, texts)


def summary(metrics: Metrics) -> str:
    subphones, phones, phonemes = (metrics[f"level_{level}"] for level in (1, 2, 3))
    rest = learning.summary(metrics, "phonemes")
    return (
        f"found {subphones['subphones']} subphonetic units, {phones['phones']} phones and "
        f"{phonemes['phonemes']} phonemes, of which {phonemes['shared_phonemes']} are in several "
        f"words\n{rest}"
    )


def _lexicon_text(model: Model) -> str:
    entries = model.lexicon.entries.items()
    return "".join(f"{word} {' '.join(own[0].phones)}\n" for word, own in entries)
