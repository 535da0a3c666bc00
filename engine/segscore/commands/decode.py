"""`segscore decode`: a corpus to text."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, overload

import numpy as np

from segscore.commands.steps import ctc_words, inputs, lexicons
from segscore.commands.steps.accuracy import BEST_N, Accuracy, accuracy_lines
from segscore.commands.steps.guessing import GUESSES, JobWords, guess_lines
from segscore.commands.steps.in_memory import called
from segscore.commands.steps.language import language_graph, read_language
from segscore.commands.steps.listings import FAILED, UNUSABLE, create, failure_lines, write_unusable
from segscore.commands.steps.searching import RESULTS, Records, SearchWorker, speed_line
from segscore.commands.steps.subtitles import subtitle_outputs, write_subtitles
from segscore.commands.steps.timings import ctm_text
from segscore.commands.steps.word_classes import given_table, job_classes
from segscore.corpora.in_memory import Audio
from segscore.corpora.layouts import read_corpus
from segscore.decoding.decoder import Decoder, Found
from segscore.decoding.preselection import Classes
from segscore.features.frames import Features
from segscore.formats import account
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordGraph
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.models.acoustic import AcousticModel
from segscore.models.ctc import CtcModel
from segscore.models.model import Model
from segscore.records.results import Result
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting
from segscore.runtime.records import Record, to_record
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Language, Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding

_OUTPUTS = ("text", RESULTS, "words.ctm", FAILED, UNUSABLE, GUESSES)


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
    """Decode `corpus` with one of `lm`, `lm_text`, `grammar` and `isolated`.

    A CTC network needs none of them. For saved scores, `model` is None and `tokens` is given.
    `settings` are the other keys of `segscore decode --help`. Audio in memory gives results, not a
    `Run`: one `Result`, or a list with None for any failure.
    """
    given = {"model": model, "lexicon": lexicon, "out": out}
    given |= {"lm": lm, "lm_text": lm_text, "grammar": grammar}
    return called(run, "decode", corpus, isolated=isolated, **given, **settings)


@account.keep_account()
def run(config: Config) -> Run:
    language, settings, reading = config.pick(Language), config.pick(Decoding), config.pick(Reading)
    inputs.require_runtime(config.pick(Runtime), config.pick(Sharding))
    source = read_language(config, bool(config["tokens"]) or inputs.is_network(config["model"]))
    model = inputs.open_search_model(config)
    utterances = read_corpus(config["corpus"], reading)
    words = JobWords(config)
    if isinstance(model, CtcModel):
        lexicon, missing = ctc_words.job_lexicon(model, config, source)
    else:
        lexicon, missing = lexicons.search_lexicon(model, config, words)
    config = config.replace(**model.decoding.weights(settings))  # as config.yaml will show them
    # The same words limit a network's vocabulary as its lexicon, and otherwise add to it.
    key = "extra_lexicon" if isinstance(model, CtcModel) and not config["lexicon"] else "lexicon"
    given = {"model": model, "corpus": utterances, key: lexicon, **given_table(config)}
    digests = inputs.digests(config, source, **given)

    with run_folder(config, [*_OUTPUTS, *subtitle_outputs(config, utterances)], digests) as folder:
        if folder.finished:
            return folder.finished
        if isinstance(model, CtcModel):
            graph, lexicon = ctc_words.job_graph(model, config, source, lexicon)
        else:
            graph, lexicon = language_graph(source, config, words, model.context)
        worker = partial(DecodeWorker, model, lexicon, graph, settings, reading, config["cache"])
        worker = partial(worker, classes=job_classes(config, model, lexicon))
        records = Records(worker, utterances, folder)

        grammar = graph if language.grammar and isinstance(graph, WordGraph) else None
        accuracy = Accuracy(isolated=language.isolated, grammar=grammar)
        with create(folder.staged / "text") as text:
            for lines, part in records.write_in_parts(partial(_text_and_accuracy, accuracy)):
                text.write(lines)
                accuracy.include(part)
        with create(folder.staged / "words.ctm") as ctm:
            ctm.writelines(records.each_recording(partial(ctm_text, tier="words"), phones=False))
        write_subtitles(records, utterances, folder)
        write_unusable(folder.staged, missing)
        sizes = {
            "vocabulary": ctc_words.vocabulary(graph, lexicon)
            if isinstance(model, CtcModel)
            else len(lexicon.entries),
            "unusable_words": len(missing),
            **words.write(folder.staged),
        }
        return folder.publish(records.metrics | accuracy.metrics() | sizes | records.speed())


class DecodeWorker(SearchWorker):
    """Audio to words. The executor makes one in each process that decodes."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        graph: LmGraph | WordGraph | None,
        settings: Decoding,
        reading: Reading,
        cache: Path | None,
        runtime: Runtime,
        classes: Classes | None = None,
    ) -> None:
        machine = Machine(runtime)
        super().__init__(model, lexicon, settings.adapt, reading, cache, machine)
        self._decoder = Decoder(model, lexicon, graph, settings, machine, BEST_N, classes)
        self._isolated, self._nbest = graph is None, settings.nbest

    def first_pass(self, items: list[Features]) -> list[np.ndarray]:
        return self._decoder.segments(items)

    def search(self, items: list[Features]) -> Sequence[Found | None]:
        return self._decoder.search(items)

    def result(self, item: Features, found: Found | None) -> Result | Failure:
        return self._decoder.result(item, found)

    def record(self, result: Result, reference: str | None) -> Record:
        if self._isolated:
            return _isolated_record(result, reference, self._nbest)
        return to_record(result, reference)


def _text_and_accuracy(
    accuracy: Accuracy, records: list[tuple[Utterance, Record]]
) -> tuple[str, Accuracy]:
    lines = (
        f"{u.id} {record['text']}".rstrip() + "\n" for u, record in records if "text" in record
    )
    return "".join(lines), accuracy.of(record for _, record in records)


def _isolated_record(result: Result, reference: str | None, nbest: int) -> Record:
    """Notes where the right word came, before the list is cut to the length that was asked for."""
    record = to_record(dataclasses.replace(result, nbest=result.nbest[:nbest]), reference)
    if result.shortlist is not None:
        record["shortlist_size"] = len(result.shortlist)
    if reference is not None:
        right = fold(reference)
        ranked = [fold(" ".join(hypothesis.words)) for hypothesis in result.nbest]
        record["rank"] = ranked.index(right) + 1 if right in ranked else None
        if result.shortlist is not None:
            record["in_shortlist"] = reference in result.shortlist
    return record


def summary(metrics: Metrics) -> str:
    lines = [speed_line("decoded", metrics), *accuracy_lines(metrics), *guess_lines(metrics)]
    return "\n".join([*lines, *failure_lines(metrics)])
