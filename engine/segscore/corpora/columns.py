"""What each column of a manifest holds, told from its name and checked against its cells."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.formats.json_rows import convert_to_text
from segscore.formats.tables import parse_number
from segscore.formats.text import excerpt

Row = Mapping[str, Any]

_ROLES = {  # each one's names, best first
    "path": "audiofilepath audiopath audiofile audio wavfilename wavpath wavfile wav path filepath "
    "filename file features featurefile audiofilename",
    "id": "id utteranceid uttid utt key",
    "text": "text sentence transcript transcription normalizedtext wrd words txt utterance "
    "normalizedtranscription rawtext rawtranscription",
    "text file": "textfilepath textpath textfile txtpath txtfile transcriptpath transcriptfile "
    "transcriptfilepath",
    "speaker": "speaker speakerid spk spkid clientid speakername",
    "channel": "channel channelid chan channelselector",
}
_UNITS = {"s": "s sec secs second seconds", "ms": "ms msec msecs millis millisecond milliseconds"}
_UNITS |= {"samples": "sample samples"}
_TIMES = {
    "start": "start begin onset beg beginning from xmin tmin stime btime st",
    "end": "end stop finish to xmax tmax etime et",
    "offset": "offset",  # a start to NeMo and Lhotse, and the end of an onset to phoneticians
    "duration": "duration dur",
}
_KINDS = {word: kind for kind, words in _TIMES.items() for word in words.split()}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_TIME = re.compile(
    rf"(?:segment|seg|utterance|utt|audio|clip|speech|time|t)?({'|'.join(_KINDS)})"
    rf"(?:time|timestamp|ts|t)?(?:(?:in)?({'|'.join(_UNIT_OF)}))?"
)
_FIRST_NAMES = ("offset", "start", "starttime", "begin", "end", "endtime", "stop", "duration")
_LIKE_A_TIME = re.compile(
    r"start|begin|onset|offset|time|(?<![a-z])(end|stop|from|to|t\d?)(?![a-z])"
)
_LIKE_A_LENGTH = re.compile(r"dur|len|sec|(?<![a-z])ms(?![a-z])")
_SAMPLE = 50  # rows that show what a column holds


@dataclass
class Columns:
    """The columns that have each role. Of several, the first with a value in the row is used."""

    roles: dict[str, list[str]]
    units: dict[str, str] = field(default_factory=dict)  # of start, end and duration

    def read_cell(self, row: Row, role: str) -> str:
        for name in self.roles.get(role, ()):
            value = row.get(name)
            if role == "path" and isinstance(value, dict):  # Hugging Face's audio column
                value = value.get("path")
            try:
                if text := convert_to_text(value):
                    return text
            except InputError:
                if name == self.roles[role][0]:
                    raise InputError(f"the {role} must be a string or a number") from None
        return ""

    def read_time(self, row: Row, role: str) -> float | None:
        """Read a time, in seconds unless its column counts samples."""
        if not (cell := self.read_cell(row, role)):
            return None
        unit = self.units.get(role, "s")
        if (value := _parse_time(cell, unit)) is None:
            raise InputError(
                f"the {role} {excerpt(cell)} is not a time in {_UNITS[unit].split()[-1]}"
            )
        return value / 1000 if unit == "ms" and value != -1 else value

    def describe(self, names: Sequence[str]) -> str:
        parts = []
        for role, own in self.roles.items():
            unit = f" in {_UNITS[self.units[role]].split()[-1]}" if role in self.units else ""
            parts.append(f"{role} from {' or '.join(map(excerpt, own))}{unit}")
        ignored = ", ".join(map(excerpt, self.list_unused(names)))
        return ", ".join(parts) + (f"; ignored: {ignored}" if ignored else "")

    def list_unused(self, names: Sequence[str]) -> list[str]:
        used = set(itertools.chain(*self.roles.values()))
        return [name for name in names if name and name not in used]


def find_roles(names: Sequence[str]) -> dict[str, list[str]]:
    """Find the columns that have each role, best first. Times are left to `find_columns`."""
    plain = {_simplify_name(name): name for name in reversed(names)}
    roles = {
        role: [plain[a] for a in known.split() if a in plain] for role, known in _ROLES.items()
    }
    if not roles["path"]:  # Hugging Face's own name for the column may have a prefix
        roles["path"] = [name for name in names if name.endswith("_file_name")]
    for role in ("path", "id"):
        roles[role] = roles[role][:1]
    return {role: own for role, own in roles.items() if own}


def find_columns(names: Sequence[str], rows: Sequence[Row], path: Path, line: int) -> Columns:
    """Find the role of each column, and warn of any that may hold times and is not used.

    Args:
        names: The header.
        rows: The rows, whose cells confirm what the names suggest.
        path: The manifest, for messages.
        line: The line of its first row, for messages.
    """
    columns = Columns(find_roles(names))
    rows = rows[:: len(rows) // _SAMPLE + 1]
    found: dict[str, tuple[str, str | None]] = {}
    for name in sorted(names, key=lambda name: _simplify_name(name) not in _FIRST_NAMES):
        match = _TIME.fullmatch(_simplify_name(name))
        if match and (match[0] in _FIRST_NAMES or _parse_column(rows, name)):
            found.setdefault(_KINDS[match[1]], (name, _UNIT_OF.get(match[2])))
    if "offset" in found and "start" not in found:
        found["start"] = found.pop("offset")
    elif "offset" in found and "end" not in found:
        start, offset = found["start"][0], found["offset"][0]
        if "onset" not in _simplify_name(start):
            cause = (
                f"{excerpt(offset)} beside {excerpt(start)} may be a start or an end: rename one"
            )
            raise InputError(cause, path, line)
        found["end"] = found["offset"]
    found.pop("offset", None)
    units = (found[role][1] for role in ("start", "end") if role in found)
    given = next(filter(None, units), "s")
    for role, (name, unit) in found.items():
        columns.roles[role] = [name]
        columns.units[role] = unit or given
    if {"start", "end", "duration"} <= set(found):
        _compare_duration(columns, rows, path, stated=any(unit for _, unit in found.values()))
    if suspects := _find_unused_times(columns, names, rows):
        listed = ", ".join(map(excerpt, suspects))
        if "end" in found and "start" not in found:
            cause = f"there is an end but no start. If that is in {listed}, name the column start"
            raise InputError(cause, path, line)
        doubt(path, f"{listed} may hold times, but is not used. Times are named start and end")
    return columns


def _compare_duration(columns: Columns, rows: Sequence[Row], path: Path, stated: bool) -> None:
    """SpeechBrain's start and stop count samples, which only the duration beside them shows."""
    if not stated or columns.units["duration"] == "samples":
        columns.units["duration"] = "s"
    ratios = []
    for row in rows:
        try:
            start, end, duration = (
                columns.read_time(row, role) for role in ("start", "end", "duration")
            )
        except InputError:
            continue
        if start is not None and end and end > start and duration:
            ratios.append((end - start) / duration)
    ratio = sorted(ratios)[len(ratios) // 2] if ratios else 1
    if not stated and ratio > 900:
        columns.units["start"] = columns.units["end"] = "ms" if ratio < 1100 else "samples"
    elif columns.units["start"] != "samples" and not 0.9 < ratio < 1.1:
        doubt(path, "its durations are not its ends less its starts, so they are not used")


def _find_unused_times(columns: Columns, names: Sequence[str], rows: Sequence[Row]) -> list[str]:
    """Find the unused columns whose names or cells look like times."""
    numeric = {
        name: found for name in columns.list_unused(names) if (found := _parse_column(rows, name))
    }
    open_ended = "start" in columns.roles and not {"end", "duration"} & set(columns.roles)
    suspects = []
    for name in columns.list_unused(names):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
        named = _LIKE_A_TIME.search(words) or (open_ended and _LIKE_A_LENGTH.search(words))
        cells = [str(row.get(name) or "") for row in rows]
        clocks = any(re.fullmatch(r"\d+:\d\d(:\d\d)?[.,]\d+", cell) for cell in cells)
        if clocks or (named and any(re.match(r"\W{0,3}\d", cell) for cell in cells)):
            suspects.append(name)
    # In any language: two columns of decimals side by side, the second always the larger.
    if "start" not in columns.roles:
        for first, second in itertools.pairwise(names):
            starts, ends = numeric.get(first, []), numeric.get(second, [])
            rising = len(starts) == len(ends) and all(map(float.__lt__, starts, ends))
            if rising and any(v % 1 for v in starts + ends) and all(v >= 0 for v in starts):
                suspects += [first, second]
        if "end" in columns.roles:
            before = names[: names.index(columns.roles["end"][0])][-1:]
            suspects += [name for name in before if name in numeric]
    return list(dict.fromkeys(suspects))


def _parse_column(rows: Sequence[Row], name: str) -> list[float]:
    """Parse a column's cells as times. If most of them are not, the list is empty."""
    cells = [cell for row in rows if isinstance(cell := row.get(name), str) and cell]
    numbers = [value for cell in cells if (value := _parse_time(cell, "s")) is not None]
    return numbers if 2 * len(numbers) > len(cells) else []


def _parse_time(cell: str, unit: str) -> float | None:
    """Parse a time. Seconds may be written as 1:02:03.5, or with a decimal comma."""
    parts = cell.removesuffix("s").replace(",", ".").split(":", 2) if unit == "s" else [cell]
    total = 0.0
    try:
        for part in parts:
            total = 60 * total + parse_number(part)
    except InputError:
        return None
    total = -abs(total) if cell.startswith("-") else total
    return total if math.isfinite(total) and abs(total) <= (1e9 if unit == "s" else 1e12) else None


def _simplify_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
