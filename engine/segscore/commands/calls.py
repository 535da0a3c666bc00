"""`decode` and `align` as Python calls them: on a corpus's path, or on audio in memory."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from segscore.corpora.in_memory import Waveforms
from segscore.decoding.engine import Engine, arrange_results
from segscore.records.results import Result
from segscore.runtime.options.config import configure
from segscore.runtime.runs import Run

_latest: dict[str, tuple[dict[str, Any], Engine]] = {}  # each command's last engine, with its keys


def call_job(
    name: str, kind: type[Engine], search: Callable[[Any, Any], Any], corpus: Any, keys: Any
) -> Run | Result | list[Result | None]:
    """Run a command on a path. Audio in memory goes straight to an engine, unless `out` is given.

    Args:
        name: The command.
        kind: The class of its engine.
        search: The method of that class which takes audio.
        corpus: A path, or audio in memory.
        keys: The command's other keys.
    """
    if corpus is None or isinstance(corpus, str | os.PathLike):
        config = configure(name, corpus=corpus, **keys)
        return config.command.module().run(config)
    given = Waveforms.of(corpus)
    config = configure(name, corpus=given, **keys)
    if not given.utterances:
        return []
    if config["out"] is None:
        return search(_reuse_engine(name, kind, kind.select_keys(config.values)), given)
    run = config.command.module().run(config)
    return arrange_results(given, {result.id: result for result in run.results()}, run.failures())


def _reuse_engine(name: str, kind: Callable[..., Engine], keys: dict[str, Any]) -> Engine:
    """Return the last call's engine if its keys were these and named no file that may change."""
    earlier, engine = _latest.get(name, (None, None))
    if engine is None or earlier != keys:
        engine = kind(**keys)
        if not any(isinstance(value, Path) and value.exists() for value in keys.values()):
            _latest[name] = keys, engine
    return engine
