"""`segscore train`: recordings and transcripts to a model."""

from dataclasses import replace
from itertools import chain

from segscore.commands.steps import inputs, learning, lexicons
from segscore.commands.steps.guessing import GUESSES, JobWords
from segscore.features.pretrained import open_pretrained
from segscore.formats import account
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.adaptation import require_adaptable
from segscore.training.recipe import train_model

summary = learning.summary


def train(
    corpus: PathLike,
    lexicon: Lexicon | PathLike | None = None,
    *,
    out: PathLike | None = None,
    init: Model | PathLike | None = None,
    **settings: Setting,
) -> Model:
    """Train a model, or adapt the model `init`, and save it in `out` if that is given.

    `settings` are the other keys of `segscore train --help`.
    """
    config = configure("train", corpus=corpus, lexicon=lexicon, init=init, out=out, **settings)
    return learning.learnt_model(run(config))


@account.keep_account()
def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Training), config.pick(Runtime), config.pick(Reading)
    inputs.require_runtime(runtime, config.pick(Sharding))
    utterances = inputs.read_transcribed(config)
    init = inputs.open_model(config["init"]) if config["init"] else None
    lexicon: Lexicon | None
    if init:
        require_adaptable(init, settings)
        lexicon, _ = lexicons.search_lexicon(init, config, words := JobWords(config))
    else:
        lexicon = lexicons.open_lexicon(config["lexicon"], reading) if config["lexicon"] else None
        words = lexicons.training_words(lexicon, config)
    test = learning.read_test(config)
    digests = dict(inputs.digests(config, corpus=utterances, lexicon=lexicon))
    if init:
        digests |= inputs.digests(config, init=init)
    if words.extra.entries:
        digests["extra_lexicon"] = inputs.lexicon_digest(words.extra)
    if settings.encoder:
        digests["encoder"] = open_pretrained(settings.encoder, encoder=True).digest

    with run_folder(config, (*learning.OUTPUTS, GUESSES), chain(digests.items(), test)) as folder:
        if folder.finished:
            return folder.finished
        if not settings.whole_words and (lexicon or config["transcripts"] == "phones"):
            phones = init.phones if init else words.lexicon.phones
            utterances, lexicon = words.with_transcripts(utterances, phones, True)
            digests["lexicon"] = inputs.lexicon_digest(lexicon)
        cache = learning.ModelCache(folder, settings, digests)
        with cache.lock:
            trained = cache.load() or cache.save(
                train_model(
                    utterances,
                    lexicon,
                    settings,
                    runtime,
                    reading,
                    cache.work,
                    config["cache"],
                    config.pick(Sharding),
                    init,
                )
            )
        trained = replace(trained, model=lexicons.as_stored(trained.model, lexicon, words))
        metrics = learning.write_model(trained, len(utterances), folder) | words.write(
            folder.staged
        )
        return folder.publish(learning.with_test(metrics, trained.model, folder))
