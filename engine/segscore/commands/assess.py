"""`segscore assess`: how well each phone, word and sentence of a known text was pronounced."""

import hashlib
import os
from collections.abc import Iterator
from itertools import chain

import numpy as np

from segscore.assessment.assessor import Assessor, require_scores
from segscore.assessment.examples import collect_examples
from segscore.assessment.fitting import learn_fit
from segscore.assessment.ratings import (
    Ratings,
    correlate,
    count_rated,
    pair_with_ratings,
    read_ratings,
)
from segscore.assessment.storage import FIT, save_fit
from segscore.corpora import transcribed
from segscore.corpora.digests import digest_corpus
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError, format_count
from segscore.formats import account
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs import listings
from segscore.outputs.alignments import select_heard_guesses
from segscore.outputs.assessments import ASSESSMENT_FILES, write_tables
from segscore.outputs.records import RESULTS, Records, describe_speed
from segscore.records.assessments import MARKED_DOWN, Assessment, to_assessment
from segscore.records.utterances import Utterance
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.assessment import NEW_FIT
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime


def assess(
    model: Model | PathLike | None,
    corpus: PathLike,
    *,
    lexicon: Lexicon | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run:
    """Score the pronunciation of a corpus. For audio in memory, make an `Assessor`.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name or a `Model`.
        corpus: A corpus's path. Its transcripts are what should have been said.
        lexicon: A lexicon; by default the model's.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore assess --help`.
    """
    if not isinstance(corpus, str | os.PathLike | None):
        raise InputError("corpus must be a path. For audio in memory, use Assessor(model).assess")
    return run(
        configure("assess", model=model, corpus=corpus, lexicon=lexicon, out=out, **settings)
    )


@account.keep_account()
def run(config: Config) -> Run:
    reading, learns = config.pick(Reading), config["fit"] == NEW_FIT
    require_scores(config["fit"], config["scores"])
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    utterances = read_corpus(config["corpus"], reading)
    transcribed.require_transcripts(utterances, "assess", config["corpus"])
    ids = [utterance.id for utterance in utterances]
    ratings = read_ratings(config["scores"], ids, reading.encoding) if config["scores"] else {}
    assessor = Assessor.open_for_job(config.values, utterances)
    utterances = transcribed.fail_empty_transcripts(utterances)
    utterances, corpus_digest = digest_corpus(utterances, reading, config["threads"])
    scores_digest = hashlib.sha256(ascii((learns, ratings)).encode()).hexdigest()
    digests = chain(
        [("corpus", corpus_digest), ("scores", scores_digest)], assessor.digest_inputs(utterances)
    )
    outputs = [*ASSESSMENT_FILES, RESULTS, *listings.LISTINGS, *[FIT] * learns]

    with run_folder(config, outputs, digests) as folder:
        if folder.finished:
            return folder.finished
        utterances, lexicon = assessor.read_transcripts(utterances)
        learnt = _learn(assessor, lexicon, utterances, ratings, folder) if learns else {}
        records = Records(assessor.plan_pipeline(lexicon, utterances), utterances, folder)

        metrics = _write_assessments(folder, records, ratings) | learnt
        metrics["fitted"] = assessor.fit is not None
        guesses = select_heard_guesses(assessor.vocabulary.guesses, records)
        metrics |= listings.write_guesses(folder.staged, guesses)
        metrics |= listings.write_unusable(folder.staged, assessor.vocabulary.missing)
        return folder.publish(metrics | records.measure_speed())


def _learn(
    assessor: Assessor,
    lexicon: Lexicon,
    utterances: list[Utterance],
    ratings: Ratings,
    folder: Folder,
) -> Metrics:
    """Give the assessor a new fit, and write it."""
    make_pipeline = assessor.plan_pipeline(lexicon, utterances)
    examples = collect_examples(make_pipeline, utterances, ratings, folder.executor("examples"))
    assessor.fit, held_out = learn_fit(assessor.model, assessor.encoder, examples)
    save_fit(assessor.fit, folder.staged / FIT)
    return {"held_out_r": held_out}


def _write_assessments(folder: Folder, records: Records, ratings: Ratings) -> Metrics:
    """Write the results and the tables, and compare them with any ratings."""
    pairs: list[tuple[float, float]] = []

    def read_assessments() -> Iterator[tuple[Utterance, Assessment]]:
        for utterance, record in records.write():
            if "failure" not in record:
                assessment = to_assessment(record)
                pairs.extend(pair_with_ratings(assessment, ratings.get(utterance.id, {})))
                yield utterance, assessment

    metrics = write_tables(folder.staged, read_assessments())
    if ratings:
        metrics["r"] = correlate(*np.reshape(pairs, (-1, 2)).T)
        metrics["compared_phones"] = len(pairs)
        metrics["uncompared_phones"] = count_rated(ratings) - len(pairs)
    return records.metrics | metrics


def summary(metrics: Metrics) -> str:
    lines = [describe_speed("assessed", metrics)]
    if metrics["phones"]:
        marked = f"{metrics['marked_down']} of {format_count(metrics['phones'], 'phone')}"
        lines.append(
            f"the mean score is {metrics['score']:.2f}, and {marked} are below {MARKED_DOWN}: "
            f"{', '.join(ASSESSMENT_FILES)}"
        )
    if count := metrics["skipped_words"]:
        lines.append(f"{format_count(count, 'word')} scored 0 as not spoken")
    if count := metrics["unknown_word_tokens"]:
        words = format_count(count, "word")
        lines.append(f"{words} had no pronunciation, and so no score; extra_lexicon=FILE adds them")
    if "held_out_r" in metrics:
        agreement = _describe_r(metrics["held_out_r"])
        lines.append(f"made {FIT}, for fit=. On speech that was held out, {agreement}")
    elif "r" in metrics:
        phones = format_count(metrics["compared_phones"], "phone")
        lines.append(f"against people's scores of {phones}, {_describe_r(metrics['r'])}")
    if count := metrics.get("uncompared_phones"):
        lines.append(
            f"{format_count(count, 'row')} of the scores matched no word that was assessed"
        )
    return "\n".join([*lines, *listings.describe_listings(metrics)])


def _describe_r(r: float | None) -> str:
    return "the scores do not vary enough for a correlation" if r is None else f"r = {r:.2f}"
