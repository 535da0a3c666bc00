"""`segscore discover`: recordings of words to a model, with the lexicon that it learnt."""

from itertools import chain

from segscore.commands.steps import inputs, learning
from segscore.discovery.recipe import discover_model
from segscore.models.model import Model
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime

_OUTPUTS = (*learning.OUTPUTS, "lexicon.txt")


def discover(corpus: PathLike, *, out: PathLike | None = None, **settings: Setting) -> Model:
    """Learn units and a lexicon, and save the model in `out` if that is given.

    `settings` are the other keys of `segscore discover --help`.
    """
    return learning.learnt_model(run(configure("discover", corpus=corpus, out=out, **settings)))


def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Discovery), config.pick(Runtime), config.pick(Reading)
    inputs.require_runtime(runtime)
    utterances = inputs.read_transcribed(config)
    test = learning.read_test(config)
    digests = dict(inputs.digests(config, corpus=utterances, lexicon=None))

    with run_folder(config, _OUTPUTS, chain(digests.items(), test)) as folder:
        if folder.finished:
            return folder.finished
        cache = learning.ModelCache(folder, settings, digests)
        with cache.lock:
            trained = cache.load() or cache.save(
                discover_model(utterances, settings, runtime, reading, cache.work, config["cache"])
            )
        metrics = learning.write_model(trained, len(utterances), folder)
        (folder.staged / "lexicon.txt").write_text(_lexicon_text(trained.model), "utf-8")
        return folder.publish(learning.with_test(metrics, trained.model, folder))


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
