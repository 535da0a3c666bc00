"""The check, shared by every kind of listing, that no id is listed twice."""

from pathlib import Path

from segscore.errors import InputError
from segscore.formats.text import excerpt, report


class SeenIds:
    """The ids of the listing at `path`. A repeat is raised, or added to `problems` if given."""

    def __init__(self, path: Path, problems: list[InputError] | None) -> None:
        self._path = path
        self._problems = problems
        self._first_lines: dict[str, int] = {}

    def add(self, name: str, line: int) -> bool:
        """Record an id, and say whether it is new."""
        if name not in self._first_lines:
            self._first_lines[name] = line
            return True
        cause = f"duplicate id {excerpt(name)}, first on line {self._first_lines[name]}"
        report(InputError(cause, self._path, line), self._problems)
        return False
