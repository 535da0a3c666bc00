"""`segscore spot`: where in a corpus some words and phrases are spoken."""

import os
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, overload

from segscore.commands.calls import call_job
from segscore.corpora.calls import split_calls
from segscore.corpora.digests import digest_corpus
from segscore.corpora.in_memory import Audio
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import warn_of_lone_utterances
from segscore.errors import format_count
from segscore.formats import account
from segscore.models.model import Model
from segscore.outputs import listings
from segscore.outputs.hits import HITS, TERMS, write_hits
from segscore.outputs.records import RESULTS, Records, describe_speed
from segscore.records.results import Result
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.spotting.spotter import Spotter
from segscore.spotting.terms import open_terms

TermList = PathLike | Iterable[str] | Mapping[str, str | None]


@overload
def spot(model: Model | PathLike | None, corpus: PathLike, terms: TermList, **keys: Any) -> Run: ...
@overload
def spot(model: Model | PathLike | None, corpus: Audio, terms: TermList, **keys: Any) -> Result: ...
@overload
def spot(
    model: Model | PathLike | None, corpus: list[Audio], terms: TermList, **keys: Any
) -> list[Result | None]: ...
def spot(
    model: Model | PathLike | None,
    corpus: PathLike | Audio | list[Audio],
    terms: TermList,
    *,
    out: PathLike | None = None,
    **keys: Setting,
) -> Run | Result | list[Result | None]:
    """Find spoken terms in a corpus. To search many utterances one at a time, make a `Spotter`.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name or a `Model`. It is None
            for saved scores, which need `tokens`.
        corpus: A corpus's path, an `Audio`, or a list of them.
        terms: A file, a list of terms, or a dict that gives each term's pronunciation or None.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **keys: The other keys of `segscore spot --help`.

    Returns:
        For a path, the `Run`. For audio in memory, what `Spotter.spot` returns.
    """
    listed = Path(terms) if isinstance(terms, os.PathLike) else terms
    given = listed if isinstance(listed, str | Path) else open_terms(listed)
    inputs = {"model": model, "terms": given, "out": out}
    return call_job("spot", Spotter, Spotter.spot, corpus, inputs | keys)


@account.keep_account()
def run(config: Config) -> Run:
    reading = config.pick(Reading)
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    utterances = read_corpus(config["corpus"], reading)
    spotter = Spotter.open_for_job(config.values, utterances)
    spotter.keep_scores()
    utterances, corpus_digest = digest_corpus(utterances, reading, config["threads"])
    digests = chain(spotter.digest_inputs(), [("corpus", corpus_digest)])

    with run_folder(config, [HITS, TERMS, RESULTS, *listings.LISTINGS], digests) as folder:
        if folder.finished:
            return folder.finished
        utterances = split_calls(utterances, reading, config["threads"])
        if config["adapt"]:
            warn_of_lone_utterances(utterances)
        records = Records(spotter.plan_pipeline(), utterances, folder, spotter.divide(utterances))
        found = write_hits(folder.staged, list(spotter.queries.wordings), records.write())
        metrics = records.metrics | found
        metrics |= listings.write_unusable(folder.staged, spotter.queries.missing)
        metrics |= listings.write_guesses(folder.staged, spotter.guesses)
        return folder.publish(metrics | records.measure_speed())


def summary(metrics: Metrics) -> str:
    hits, terms = format_count(metrics["hits"], "hit"), format_count(metrics["terms"], "term")
    lines = [
        describe_speed("searched", metrics),
        f"found {metrics['terms_found']} of {terms}, in {hits}",
    ]
    if "occurrences" in metrics:
        rates = [f"{n} {metrics[n]:.1%}" for n in ("precision", "recall") if metrics[n] is not None]
        rates += [f"term-weighted value {metrics['twv']:.3f}"] if metrics["occurrences"] else []
        said = f"the transcripts have {format_count(metrics['occurrences'], 'occurrence')}"
        lines.append(f"{said}: {', '.join(rates)}" if rates else said)
    if count := metrics["guessed_words"]:
        advice = "To correct one, write its phones after the term, with a tab between"
        lines.append(
            f"guessed how to say {format_count(count, 'word')}: {listings.GUESSES}. {advice}"
        )
    return "\n".join([*lines, *listings.describe_listings(metrics | {"guessed_words": 0})])
