"""`decode` and `align` as Python calls them: on a path, or on audio in memory."""

import logging
import os
import shutil
from collections.abc import Callable
from typing import Any

from segscore.corpora.in_memory import Waveforms
from segscore.errors import InputError
from segscore.records.results import Result
from segscore.runtime.options.config import Config, configure
from segscore.runtime.runs import Run

logger = logging.getLogger(__name__)


def called(
    job: Callable[[Config], Run], name: str, corpus: Any, /, **keys: Any
) -> Run | Result | list[Result | None]:
    """The same job either way. For audio in memory, its results are taken and no folder is left."""
    if corpus is None or isinstance(corpus, str | os.PathLike):
        return job(configure(name, corpus=corpus, **keys))
    held = Waveforms.of(corpus)
    config = configure(name, corpus=held, **keys)
    if not held.utterances:
        return []
    run = job(config)
    results, failures = {result.id: result for result in run.results()}, run.failures()
    if run.temporary:
        shutil.rmtree(run.out)
    if not held.listed:
        if failures:
            raise InputError(failures[held.utterances[0].id])
        return results[held.utterances[0].id]
    for failed, reason in failures.items():
        logger.warning("utterance %s has no result: %s", failed, reason)
    return [results.get(utterance.id) for utterance in held.utterances]
