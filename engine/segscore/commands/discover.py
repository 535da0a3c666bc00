"""`segscore discover`: recordings of words to a model, with the lexicon that it learnt."""

from dataclasses import asdict
from pathlib import Path

from segscore.commands import train
from segscore.discovery.new_words import spell_new_words
from segscore.discovery.recipe import discover_model
from segscore.errors import InputError, format_count
from segscore.formats import account
from segscore.models.loading import digest_model, open_trained_model
from segscore.models.model import Model
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.discovery import Discovery
from segscore.settings.keys import keys_of
from segscore.settings.runtime import Reading, Runtime
from segscore.training.recipe import Trained

_OUTPUTS = (*train.MODEL_FILES, "lexicon.txt")


def discover(
    corpus: PathLike,
    *,
    model: Model | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Model:
    """Learn units and a lexicon from recordings of single words.

    Args:
        corpus: The corpus's path.
        model: A model whose units stay as they are. Only the words that it lacks are then learnt.
        out: The folder to save the model in.
        **settings: The other keys of `segscore discover --help`.
    """
    config = configure("discover", corpus=corpus, model=model, out=out, **settings)
    return train.load_new_model(run(config))


@account.keep_account()
def run(config: Config) -> Run:
    settings, runtime, reading = config.pick(Discovery), config.pick(Runtime), config.pick(Reading)
    require_runtime(runtime)
    corpus, cache = train.read_training_corpus(config), config["cache"]
    digests = {"corpus": corpus.digest, "lexicon": None}
    if known := _open_known_model(config):
        digests["model"] = digest_model(known)

    def learn(work: Path) -> Trained:
        if known:
            return spell_new_words(known, corpus.utterances, runtime, reading, cache)
        return discover_model(corpus.utterances, settings, runtime, reading, work, cache)

    with run_folder(config, _OUTPUTS, (digests | train.digest_test(config)).items()) as folder:
        if folder.finished:
            return folder.finished
        trained = train.fetch_model(learn, [asdict(settings), digests], corpus, folder)
        metrics = train.write_model(folder.staged, trained, len(corpus.utterances))
        (folder.staged / "lexicon.txt").write_text(_format_lexicon(trained.model), "utf-8")
        return folder.publish(train.run_test(metrics, trained.model, folder))


def _open_known_model(config: Config) -> Model | None:
    if not config["model"]:
        return None
    for key in keys_of(Discovery):
        if config[key.name] != key.default:
            raise InputError(
                f"{key.name}= cannot be used with model=, whose units stay as they are"
            )
    return open_trained_model(config["model"])


def summary(metrics: Metrics) -> str:
    rest = train.summary(metrics, "phonemes")
    if "new_words" in metrics:
        return f"spelt {format_count(metrics['new_words'], 'new word')}\n{rest}"
    subphones, phones, phonemes = (metrics[f"level_{level}"] for level in (1, 2, 3))
    return (
        f"found {subphones['subphones']} subphonetic units, {phones['phones']} phones and "
        f"{phonemes['phonemes']} phonemes, of which {phonemes['shared_phonemes']} are in several "
        f"words\n{rest}"
    )


def _format_lexicon(model: Model) -> str:
    entries = model.lexicon.entries.items()
    return "".join(f"{word} {' '.join(way.phones)}\n" for word, own in entries for way in own)
