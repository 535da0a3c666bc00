"""`segscore decode`: a corpus to text."""

from functools import partial
from itertools import chain
from typing import Any, overload

from segscore.commands.calls import call_job
from segscore.corpora.calls import split_calls
from segscore.corpora.digests import digest_corpus
from segscore.corpora.in_memory import Audio
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import warn_of_lone_utterances
from segscore.decoding.accuracy import Accuracy, describe_accuracy
from segscore.formats import account
from segscore.formats.names import safe_names
from segscore.graphs.words import WordGraph
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs import lattices, listings
from segscore.outputs.records import RESULTS, Records, describe_speed
from segscore.outputs.subtitles import SUBTITLES, choose_formats, write_subtitles
from segscore.outputs.timings import format_ctm
from segscore.recognition.recognizer import Recognizer
from segscore.records.results import Result
from segscore.records.serialising import Record
from segscore.records.utterances import Utterance
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime


@overload
def decode(model: Model | PathLike | None, corpus: PathLike, **settings: Any) -> Run: ...
@overload
def decode(model: Model | PathLike | None, corpus: Audio, **settings: Any) -> Result: ...
@overload
def decode(
    model: Model | PathLike | None, corpus: list[Audio], **settings: Any
) -> list[Result | None]: ...
def decode(
    model: Model | PathLike | None,
    corpus: PathLike | Audio | list[Audio],
    *,
    lexicon: Lexicon | PathLike | None = None,
    lm: PathLike | None = None,
    lm_text: PathLike | None = None,
    grammar: PathLike | None = None,
    isolated: bool = False,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run | Result | list[Result | None]:
    """Turn a corpus into text. To decode many utterances one at a time, make a `Recognizer`.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name or a `Model`. It is None
            for saved scores, which need `tokens`.
        corpus: A corpus's path, an `Audio`, or a list of them.
        lexicon: A lexicon or a list of words; by default the model's.
        lm: A language model. Give one of this and the next three; a CTC network needs none.
        lm_text: Plain text from which to estimate a language model.
        grammar: A JSGF grammar.
        isolated: Whether each utterance is one word of the lexicon.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore decode --help`.

    Returns:
        For a path, the `Run`. For audio in memory, what `Recognizer.decode` returns.
    """
    inputs = {"model": model, "lexicon": lexicon, "out": out}
    language = {"lm": lm, "lm_text": lm_text, "grammar": grammar, "isolated": isolated}
    return call_job("decode", Recognizer, Recognizer.decode, corpus, inputs | language | settings)


@account.keep_account()
def run(config: Config) -> Run:
    reading = config.pick(Reading)
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    utterances = read_corpus(config["corpus"], reading)
    recognizer = Recognizer.open_for_job(config.values, utterances)
    config = config.replace(**recognizer.model.decoding.weights(recognizer.settings))
    utterances, corpus_digest = digest_corpus(utterances, reading, config["threads"])
    digests = chain(recognizer.digest_inputs(), [("corpus", corpus_digest)])
    subtitles = choose_formats(config["subtitles"])
    outputs = ["text", RESULTS, "words.ctm", *listings.LISTINGS, *[SUBTITLES] * bool(subtitles)]
    outputs += [lattices.ARCHIVE, lattices.SYMBOLS] * config["lattices"]

    with run_folder(config, outputs, digests) as folder:
        if folder.finished:
            return folder.finished
        utterances = split_calls(utterances, reading, config["threads"])
        if config["adapt"]:
            warn_of_lone_utterances(utterances)
        records = Records(
            recognizer.plan_pipeline(), utterances, folder, recognizer.divide(utterances)
        )

        words = recognizer.graph.words
        grammar = words if config["grammar"] and isinstance(words, WordGraph) else None
        accuracy = Accuracy(isolated=config["isolated"], grammar=grammar)
        with listings.create_text(folder.staged / "text") as text:
            for lines, part in records.write_in_parts(partial(_format_and_score, accuracy)):
                text.write(lines)
                accuracy.include(part)
        with listings.create_text(folder.staged / "words.ctm") as ctm:
            ctm.writelines(records.map_recordings(partial(format_ctm, tier="words"), phones=False))
        if config["lattices"]:
            penalty = config["insertion_penalty"]
            lattices.write_lattices(folder.staged, records.read_lattices(), penalty)
        names = safe_names(utterance.recording for utterance in utterances if subtitles)
        write_subtitles(folder.staged, records, names, subtitles, aligned=False)
        metrics = records.metrics | accuracy.compute_metrics()
        metrics["vocabulary"] = recognizer.graph.size
        metrics |= listings.write_unusable(folder.staged, recognizer.vocabulary.missing)
        metrics |= listings.write_guesses(folder.staged, recognizer.vocabulary.guesses)
        return folder.publish(metrics | records.measure_speed())


def _format_and_score(
    accuracy: Accuracy, records: list[tuple[Utterance, Record]]
) -> tuple[str, Accuracy]:
    """Return these records' lines of `text`, and their errors."""
    lines = (
        f"{u.id} {record['text']}".rstrip() + "\n" for u, record in records if "text" in record
    )
    return "".join(lines), accuracy.score_part(record for _, record in records)


def summary(metrics: Metrics) -> str:
    lines = [describe_speed("decoded", metrics), *describe_accuracy(metrics)]
    return "\n".join([*lines, *listings.describe_listings(metrics)])
