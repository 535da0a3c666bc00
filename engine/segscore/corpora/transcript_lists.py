"""One file of transcripts for many recordings, with no header: `id text`, or LJSpeech's form.

The form is the one under which the lines name recordings that are there.
"""

import difflib
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from segscore.corpora.folders import Contents, choose_recordings, walk
from segscore.corpora.ids import SeenIds
from segscore.corpora.sidecars import has_words
from segscore.errors import InputError
from segscore.formats.account import doubt, note
from segscore.formats.tables import NUMBER, unquote
from segscore.formats.text import excerpt, read_lines
from segscore.records.utterances import SOURCE_SUFFIXES, Utterance, locate, make_id
from segscore.settings.runtime import Reading

_FORMS = {
    '( id "text" )': r'\(\s*+(?P<id>\S++)\s++"(?P<text>.*)"\s*+\)',
    "id|text": r"(?P<id>[^|]++)\|(?P<text>.*)",
    "id<tab>text": r"(?P<id>[^\t]++)\t(?P<text>.*)",
    "id;text": r"(?P<id>[^;]++);(?P<text>.*)",
    "id,text": r'(?P<id>"[^"]++"|[^,]++),(?P<text>.*)',
    "id: text": r"(?P<id>[^:]++):\s(?P<text>.*)",
    "id text": r"(?P<id>\S++)\s*+(?P<text>.*)",
    "text (id)": r"(?P<text>.*)\((?P<id>[^()]++)\)",
}
_DELIMITERS = {"id|text": "|", "id<tab>text": "\t", "id;text": ";", "id,text": ","}
_LIKELY = re.compile(r"trans|te?xt|prompt|metadata|sentence|label|script", re.IGNORECASE)
_UNLIKELY = re.compile(r"utt2|spk2|reco2|segments|readme|licen[cs]e|lexicon|speaker", re.IGNORECASE)
_SUFFIXES = ("", ".txt", ".csv", ".tsv", ".data", ".list", ".lst", ".trn", ".transcription")
_HEADINGS = re.compile(r"\W*(text|transcript(ion)?|sentence)\W*", re.IGNORECASE)
_TWO_TIMES = re.compile(r"\d+[.:]\d[\d.:]*\s+\d+[.:]\d")

Find = Callable[[str], str | None]  # a recording's name, to its file


class Line(NamedTuple):
    number: int
    name: str
    source: str | None
    text: str


class Recordings:
    """Finds a file by its name, with or without its suffix and its folders."""

    def __init__(self, sources: Iterable[str]) -> None:
        self._by_stem: dict[str, list[str]] = {}
        self._by_place: dict[tuple[str, str], str] = {}
        for source in sources:
            folder, name = os.path.split(source)
            stem = make_id(os.path.splitext(name)[0])
            self._by_stem.setdefault(stem, []).append(source)
            self._by_place[folder, stem] = source

    @classmethod
    def scan(cls, root: Path) -> "Recordings":
        found = ((folder, choose_recordings(names)) for folder, names in walk(root, []))
        return cls(str(folder / name) for folder, names in found for name in names.values())

    def find(self, written: str, near: Path) -> str | None:
        """Find the file that `written` names.

        Of several with that name, the one in the written folders wins, or the nearest to `near`.
        """
        folders, name = os.path.split(written.replace("\\", "/"))
        stem, suffix = os.path.splitext(name)
        stem = make_id(stem if suffix.lower() in SOURCE_SUFFIXES else name)
        if len(sources := self._by_stem.get(stem, [])) <= 1:
            return sources[0] if sources else None
        if beside := self._by_place.get((os.path.normpath(near / folders), stem)):
            return beside
        tests = [f"/{folders}/"] * bool(folders) + [f"{near}/", f"{near.parent}/"]
        native = (test.replace("/", os.sep) for test in tests)
        fitting = ([source for source in sources if test in source] for test in native)
        return next((found[0] for found in fitting if len(found) == 1), None)


def attach_listed_texts(contents: Contents, reading: Reading) -> tuple[list[Utterance], list[Path]]:
    """Give transcripts from the folder's lists to the utterances that lack one.

    Returns all the utterances, and the lists that were used.
    """
    lacking = {u.source for u in contents.utterances if not (has_words(u.text) or u.problem)}
    files = [
        path
        for path in (contents.other_files if lacking else ())
        if path.suffix.lower() in _SUFFIXES and not _UNLIKELY.search(path.name) and path.is_file()
    ]
    recordings = Recordings({u.source for u in contents.utterances} if files else ())
    texts: dict[str, tuple[str, Path]] = {}
    used = []
    for path in sorted(files, key=lambda path: not _LIKELY.search(path.stem)):
        likely = bool(_LIKELY.search(path.stem))
        try:
            form, lines = _read_list(path, reading, lambda name: recordings.find(name, path.parent))  # noqa: B023
        except InputError as error:
            if likely:
                doubt(path, f"not used as transcripts: {error.cause}")
            continue
        named = [line for line in lines if line.source and has_words(line.text)]
        # A file of any other name must be about these recordings and little else.
        if not named or not (likely or 5 * len(named) >= 4 * len(lines)):
            continue
        used.append(path)
        say = note if likely else doubt
        say(path, f"taken for transcripts, as '{form}' lines")
        if absent := [line.name for line in lines if not line.source]:
            doubt(path, f"{len(absent)} lines name no recording, such as {excerpt(absent[0])}")
        for line in (line for line in named if line.source in lacking):
            text, first = texts.setdefault(line.source or "", (line.text, path))
            if text != line.text:
                doubt(path, f"it transcribes recordings again; the first in {first.name} is used")
    listed = (
        replace(u, text=texts[u.source][0]) if u.source in texts else u for u in contents.utterances
    )
    return list(listed), used


def read_transcript_list(
    path: Path, folders: Sequence[str], reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """Read the recordings that a list names, in `folders` or under its own folder.

    A file that is not such a list gives no utterances.
    """
    near = Path(os.path.abspath(path)).parent
    recordings = Recordings.scan(near.parent if near.name == "etc" else near)

    def find(name: str) -> str | None:
        if "/" in name.replace("\\", "/") and name.lower().endswith(SOURCE_SUFFIXES):
            source, found = locate(name, folders)
            return source if found else None
        return recordings.find(name, near)

    form, lines = _read_list(path, reading, find)
    if lines:
        note(path, f"a list of transcripts, as '{form}' lines")
    stems = [make_id(Path(line.source or line.name).stem) for line in lines]
    short = len(set(stems)) == len({line.source or line.name for line in lines})
    utterances = []
    seen = SeenIds(path, problems)
    for (number, name, source, text), stem in zip(lines, stems, strict=True):
        key = stem if short else make_id(os.path.splitext(name)[0].replace("/", "-"))
        key = key or f"line-{number}"
        problem = None if source else f"{path}:{number}: no such file: {name}"
        if seen.add(key, number):
            utterances.append(Utterance(key, source or "", None, text or None, problem=problem))
    return utterances


def _read_list(path: Path, reading: Reading, find: Find) -> tuple[str, list[Line]]:
    """Read a list in the form that names the most recordings. Returns the form and the lines."""
    rows = [row for row in read_lines(path, reading.encoding) if not row[1].startswith("# ")]
    best: tuple[int, str, list[Line]] = 0, "", []
    for form, pattern in _FORMS.items():
        lines = []
        match = re.compile(pattern).fullmatch
        for number, row in rows:
            found = match(row)
            name, text = found.group("id", "text") if found else (row, "")
            name = unquote(name)
            lines.append(Line(number, name, find(name), text.strip()))
        count = sum(bool(line.source and line.text) for line in lines)
        if count > best[0]:
            best = count, form, lines
        if count == len(rows):
            break
    _, form, lines = best
    if lines and not lines[0].source and _HEADINGS.fullmatch(lines[0].text):
        del lines[0]
    return _keep_text_column(form, [line for line in lines if line.name.strip(",;|")], path)


def _keep_text_column(form: str, lines: list[Line], path: Path) -> tuple[str, list[Line]]:
    """Reduce each line's text to the transcript. Further columns need a header."""
    mark = _DELIMITERS.get(form, "\0")
    rows = [line.text.rstrip(mark).split(mark) for line in lines if line.text]
    several = [cells for cells in rows if len(cells) > 1]
    # Commas and semicolons are punctuation too, but then a space follows them.
    if mark in ",;":
        several = [
            c for c in several if c[0][:1] != '"' and (c[1][:1] != " " or NUMBER.fullmatch(c[0]))
        ]
    if 2 * len(several) > len(rows) or (rows and all(_TWO_TIMES.match(c[0]) for c in rows)):
        alike = (len(c) == 2 and _measure_similarity(*c) > 0.6 for c in several[:50])
        if 2 * sum(alike) <= len(several[:50]):
            cause = (
                "it has several columns, so it needs a header such as path,speaker,start,end,text"
            )
            raise InputError(cause, path, lines[0].number)
        form = f"id{mark}ignored text{mark}normalised text"
        lines = [line._replace(text=line.text.rstrip(mark).rpartition(mark)[2]) for line in lines]
    plain = (line._replace(text=_clean_text(line.text.rstrip(mark))) for line in lines)
    return form, list(plain)


def _measure_similarity(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first[:200].lower(), second[:200].lower(), False).ratio()


def _clean_text(text: str) -> str:
    return " ".join(re.sub(r"</?s>", " ", unquote(text).replace('\\"', '"')).split())
