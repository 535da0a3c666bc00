"""`segscore align`: the time of each word and phone of the transcripts."""

from itertools import chain
from typing import Any, overload

from segscore.alignment.aligner import Aligner
from segscore.commands.calls import call_job
from segscore.corpora import transcribed
from segscore.corpora.digests import digest_corpus
from segscore.corpora.in_memory import Audio
from segscore.corpora.layouts import read_corpus
from segscore.formats import account
from segscore.formats.names import safe_names
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs import alignments, listings, originals
from segscore.outputs.records import Records, describe_speed
from segscore.outputs.subtitles import SUBTITLES, choose_formats, write_subtitles
from segscore.records.results import Result
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime


@overload
def align(model: Model | PathLike | None, corpus: PathLike, **settings: Any) -> Run: ...
@overload
def align(model: Model | PathLike | None, corpus: Audio, **settings: Any) -> Result: ...
@overload
def align(
    model: Model | PathLike | None, corpus: list[Audio], **settings: Any
) -> list[Result | None]: ...
def align(
    model: Model | PathLike | None,
    corpus: PathLike | Audio | list[Audio],
    *,
    lexicon: Lexicon | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run | Result | list[Result | None]:
    """Align a corpus with its transcripts. To align utterances one at a time, make an `Aligner`.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name or a `Model`. It is None
            for saved scores, which need `tokens`.
        corpus: A corpus's path, an `Audio`, or a list of them.
        lexicon: A lexicon; by default the model's.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore align --help`.

    Returns:
        For a path, the `Run`. For audio in memory, what `Aligner.align` returns.
    """
    keys = {"model": model, "lexicon": lexicon, "out": out} | settings
    return call_job("align", Aligner, Aligner.align, corpus, keys)


@account.keep_account()
def run(config: Config) -> Run:
    reading = config.pick(Reading)
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    utterances = read_corpus(config["corpus"], reading)
    aligner = Aligner.open_for_job(config.values, utterances)
    transcribed.require_transcripts(utterances, "align", config["corpus"])
    utterances = transcribed.fail_empty_transcripts(utterances)
    utterances, corpus_digest = digest_corpus(utterances, reading, config["threads"])
    digests = chain(
        [("corpus", corpus_digest)],
        aligner.digest_inputs(utterances),
        originals.digest_originals(utterances),
    )
    subtitles = choose_formats(config["subtitles"], utterances)
    copies = originals.list_original_folders(utterances)
    outputs = [
        *alignments.ALIGNMENT_FILES,
        *listings.LISTINGS,
        *copies,
        *[SUBTITLES] * bool(subtitles),
    ]

    with run_folder(config, outputs, digests) as folder:
        if folder.finished:
            return folder.finished
        if config["adapt"]:
            transcribed.warn_of_lone_utterances(utterances)
        utterances, lexicon = aligner.read_transcripts(utterances)
        records = Records(aligner.plan_pipeline(lexicon, utterances), utterances, folder)

        names = safe_names(utterance.recording for utterance in utterances)
        metrics = alignments.write_tables(folder.staged, records)
        alignments.write_times(folder.staged, records, names)
        write_subtitles(folder.staged, records, names, subtitles, aligned=True)
        originals.write_originals(folder.staged, records, names, copies, reading)
        guesses = alignments.select_heard_guesses(aligner.vocabulary.guesses, records)
        metrics |= listings.write_guesses(folder.staged, guesses)
        metrics |= listings.write_unusable(folder.staged, aligner.vocabulary.missing)
        return folder.publish(metrics | records.measure_speed())


def summary(metrics: Metrics) -> str:
    lines = [describe_speed("aligned", metrics), *alignments.describe_doubts(metrics)]
    return "\n".join([*lines, *listings.describe_listings(metrics)])
