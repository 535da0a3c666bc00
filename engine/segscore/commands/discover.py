"""`segscore discover`: recordings of words to a model, with the lexicon that it learnt."""

from itertools import chain

from segscore.commands.steps import inputs, learning
from segscore.commands.steps.listings import counted
from segscore.discovery.new_words import spell_new_words
from segscore.discovery.recipe import discover_model
from segscore.errors import InputError
from segscore.formats import account
from segscore.models.model import Model
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.options.keys import keys_of
from segscore.runtime.runs import Metrics, Run
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime

_OUTPUTS = (*learning.OUTPUTS, "lexicon.txt")


def discover(
    corpus: PathLike,
    *,
    model: Model | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Model:
    """Learn units and a lexicon, and save the model in `out` if that is given.

    With `model`, learn only how its phonemes spell the words of `corpus` that it lacks.
    `settings` are the other keys of `segscore discover --help`.
    """
    config = configure("discover", corpus=corpus, model=model, out=out, **settings)
    return learning.learnt_model(run(config))


@account.keep_account()
def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Discovery), config.pick(Runtime), config.pick(Reading)
    inputs.require_runtime(runtime)
    utterances = inputs.read_transcribed(config)
    test = learning.read_test(config)
    digests = dict(inputs.digests(config, corpus=utterances, lexicon=None))
    if known := _known_model(config):
        digests |= inputs.digests(config, model=known)

    with run_folder(config, _OUTPUTS, chain(digests.items(), test)) as folder:
        if folder.finished:
            return folder.finished
        cache, features = learning.ModelCache(folder, settings, digests), config["cache"]
        with cache.lock:
            trained = cache.load() or cache.save(
                spell_new_words(known, utterances, runtime, reading, features)
                if known
                else discover_model(utterances, settings, runtime, reading, cache.work, features)
            )
        metrics = learning.write_model(trained, len(utterances), folder)
        (folder.staged / "lexicon.txt").write_text(_lexicon_text(trained.model), "utf-8")
        return folder.publish(learning.with_test(metrics, trained.model, folder))


def _known_model(config: Config) -> Model | None:
    if not config["model"]:
        return None
    for key in keys_of(Discovery):
        if config[key.name] != key.default:
            raise InputError(
                f"{key.name}= cannot be used with model=, whose units stay as they are"
            )
    return inputs.open_model(config["model"])


def summary(metrics: Metrics) -> str:
    rest = learning.summary(metrics, "phonemes")
    if "new_words" in metrics:
        return f"spelt {counted(metrics['new_words'], 'new word')}\n{rest}"
    subphones, phones, phonemes = (metrics[f"level_{level}"] for level in (1, 2, 3))
    return (
        f"found {subphones['subphones']} subphonetic units, {phones['phones']} phones and "
        f"{phonemes['phonemes']} phonemes, of which {phonemes['shared_phonemes']} are in several "
        f"words\n{rest}"
    )


def _lexicon_text(model: Model) -> str:
    entries = model.lexicon.entries.items()
    return "".join(f"{word} {' '.join(way.phones)}\n" for word, own in entries for way in own)
