"""The problems that a check finds, among them whatever a reader raises or logs."""

import contextlib
import logging
from collections.abc import Iterator
from typing import NamedTuple

from segscore.errors import InputError

SEVERITIES = ("error", "warning", "note")


class Problem(NamedTuple):
    """An error stops the job. A warning loses or spoils utterances. A note does neither."""

    severity: str
    kind: str
    detail: str


class ProblemList(logging.Handler):
    """A list of problems, to which whatever a reader raises or logs is added."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.found: list[Problem] = []
        self._logged: list[tuple[str, str]] = []

    def add(self, severity: str, kind: str, detail: object) -> None:
        self.found.append(Problem(severity, kind, str(detail)))

    def emit(self, record: logging.LogRecord) -> None:
        self._logged.append(("warning" if hasattr(record, "loss") else "note", record.getMessage()))

    @contextlib.contextmanager
    def catch(self, kind: str) -> Iterator[list[InputError]]:
        """List what the block raises or logs. It gives a list for readers that skip bad lines."""
        logger, errors = logging.getLogger("segscore"), list[InputError]()
        before = logger.handlers, logger.propagate
        logger.handlers, logger.propagate = [self], False
        try:
            yield errors
        except InputError as error:
            errors.append(error)
        finally:
            logger.handlers, logger.propagate = before
        self.found += [Problem("error", kind, str(error)) for error in errors]
        self.found += [Problem(severity, kind, text) for severity, text in sorted(self._logged)]
        self._logged.clear()

    def sort(self) -> list[Problem]:
        """Return the problems, gravest first. One that was found twice is listed once."""
        kinds = list(dict.fromkeys(problem.kind for problem in self.found))
        firsts = {(p.severity, p.detail): p for p in reversed(self.found)}
        distinct = [p for p in self.found if firsts[p.severity, p.detail] is p]
        return sorted(distinct, key=lambda p: (SEVERITIES.index(p.severity), kinds.index(p.kind)))
