"""Arguments to a job, and errors to messages. Nothing heavy is imported until a job runs."""

import contextlib
import dataclasses
import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from segscore.runtime.messages import REFUSED, explain, logging_to_stderr
from segscore.runtime.options.arguments import Arguments, parse_arguments
from segscore.runtime.options.config import Config, configure
from segscore.runtime.options.help import command_help, overview
from segscore.runtime.resources import pool_variables
from segscore.runtime.runs import Run


def main() -> NoReturn:
    """The `segscore` program. It takes liberties with the process that `run` does not."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for argument in sys.argv[1:]:
        if argument.startswith("threads=") and argument[8:].isdecimal():
            os.environ.update(pool_variables(int(argument[8:])))
    # Imports make half a million objects that live for ever; do not search them for cycles.
    gc.set_threshold(700_000, 20, 20)
    status = run(sys.argv[1:])
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    if "joblib" in sys.modules:  # it stops its workers in exit handlers
        sys.exit(status)
    # Every file is closed by now, and taking torch apart object by object is slow.
    os._exit(status)


@logging_to_stderr()
def run(argv: Sequence[str]) -> int:
    """Do what the words after `segscore` say, and return the exit status."""
    try:
        return _dispatch(argv)
    except BrokenPipeError:  # `segscore ... | head`
        return 0
    except (Exception, KeyboardInterrupt) as error:
        if not (explained := explain(error)):
            raise
        status, message = explained
        print(f"segscore: {message}", file=sys.stderr)
        return status


def _dispatch(argv: Sequence[str]) -> int:
    if not argv:
        print(overview(), file=sys.stderr)
        return REFUSED
    arguments = parse_arguments(argv)
    if arguments.version:
        from importlib.metadata import version

        print(f"segscore {version('segscore')}")
    elif arguments.command is None:
        print(overview())
    elif arguments.help:
        print(command_help(arguments.command))
    elif arguments.multirun:
        from segscore.runtime import sweeps

        return _conclude(sweep := sweeps.run(arguments), sweeps.summary(sweep.metrics))
    elif arguments.show:
        print(_configure(arguments).as_yaml(), end="")
    else:
        config = _configure(arguments)
        module = config.command.module()
        return _conclude(job := module.run(config), module.summary(job.metrics))
    return 0


def _configure(arguments: Arguments) -> Config:
    assert arguments.command
    if arguments.needs_hydra:
        from segscore.runtime.options.composition import compose_values

        values = compose_values(arguments)
    else:
        values = arguments.values()
    config = configure(arguments.command.name, **values)
    stem = Path("outputs", config.name).absolute() if config.command.needs_out else None
    return dataclasses.replace(config, stem=stem)


def _conclude(job: Run, summary: str) -> int:
    print(summary)
    if not job.temporary:
        inside = job.out.is_relative_to(Path.cwd())
        print(f"written to {job.out.relative_to(Path.cwd()) if inside else job.out}")
    return job.status
