"""ELAN's annotation files (`.eaf`) and its export as tab-delimited text.

A file is edited as XML, so that a copy keeps whatever a version of ELAN has put in it.
"""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from segscore.errors import InputError
from segscore.formats.tables import unquote
from segscore.formats.text import StrPath, excerpt, normalise_text, open_bytes
from segscore.formats.textgrid import Interval, Tier
from segscore.formats.xml_files import MAX_BYTES, parse_xml

_TIME = r"(?:\d{1,3}:\d\d:\d\d[.,]\d{1,3}|\d{1,9}(?:[.,]\d{1,3})?)"
# A tier, perhaps a participant, times in one or more forms, the text, and perhaps a file's name.
_EXPORTED = re.compile(
    rf"(?!{_TIME}\t)([^\t]+)\t(?:(?!{_TIME}\t)([^\t]*)\t)?((?:{_TIME}\t){{2,9}})([^\t]*)(?:\t.*)?"
)
_NOT_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")


def read_eaf(path: StrPath, media: Path) -> list[Tier]:
    """Read the tiers, with their labelled annotations in the time of the recording `media`.

    An annotation that has no times of its own gets its parent's.
    """
    root = _read_document(path)
    origin = _find_origin(root, media)
    slots = {
        slot.get("TIME_SLOT_ID"): (int(value) + origin) / 1000
        for slot in root.iterfind("TIME_ORDER/TIME_SLOT")
        if re.fullmatch("[0-9]{1,12}", value := slot.get("TIME_VALUE", ""))
    }
    annotations = {each.get("ANNOTATION_ID"): each for each in root.iterfind("TIER/ANNOTATION/*")}
    tiers = []
    for tier in root.iterfind("TIER"):
        name = tier.get("TIER_ID", "")
        intervals: list[Interval] = []
        start = 0.0
        words: list[str] = []
        for annotation in tier.iterfind("ANNOTATION/*"):
            timed = _find_timed_ancestor(annotation, annotations, path)
            # The parts of a divided annotation may lack times, and are then joined again.
            start = slots.get(timed.get("TIME_SLOT_REF1"), start)
            end = slots.get(timed.get("TIME_SLOT_REF2"))
            words += normalise_text(annotation.findtext("ANNOTATION_VALUE", "")).split()
            if end is None or not words:
                continue
            if intervals and intervals[-1][1:] == (start, end):
                words.insert(0, intervals.pop().text)
            intervals.append(Interval(" ".join(words), start, end))
            words = []
        if words and not tier.get("PARENT_REF"):
            raise InputError(f"the last annotation of the tier {excerpt(name)} has no end", path)
        intervals.sort(key=lambda interval: interval.start)
        speaker = tier.get("PARTICIPANT", "")
        tiers.append(Tier(name, tuple(intervals), speaker, tier.get("PARENT_REF", "")))
    return tiers


def _read_document(path: StrPath) -> Element:
    with open_bytes(path) as (stream, _):
        root = parse_xml(stream.read(MAX_BYTES + 1), path)
    if root.tag != "ANNOTATION_DOCUMENT" or root.find("TIME_ORDER") is None:
        raise InputError("this is not an ELAN annotation file", path)
    return root


def _find_links(root: Element, media: Path) -> list[Element]:
    links = root.findall("HEADER/MEDIA_DESCRIPTOR")
    return [link for link in links if link.get("MEDIA_URL", "").endswith(f"/{media.name}")]


def _find_origin(root: Element, media: Path) -> int:
    """Find the millisecond of the recording at which the annotations' time starts."""
    links = _find_links(root, media) or root.findall("HEADER/MEDIA_DESCRIPTOR")
    origin = links[0].get("TIME_ORIGIN", "") if links else ""
    return int(origin) if re.fullmatch("-?[0-9]{1,12}", origin) else 0


def _find_timed_ancestor(
    annotation: Element, annotations: Mapping[str | None, Element], path: StrPath
) -> Element:
    found: Element | None = annotation
    for _ in range(50):
        if found is None:
            break
        if found.tag == "ALIGNABLE_ANNOTATION":
            return found
        found = annotations.get(found.get("ANNOTATION_REF"))
    name = excerpt(annotation.get("ANNOTATION_ID", ""))
    raise InputError(f"the annotation {name} refers to none that has times", path)


def is_elan_export(text: str) -> bool:
    """Whether most of the first lines have a tier, times and text, between tabs."""
    lines = [line for line in text[: 1 << 16].split("\n") if "\t" in line]
    matches = sum(_parse_row(line) is not None for line in lines)
    return 2 * matches > len(lines) and 3 * matches > text[: 1 << 16].strip().count("\n")


def parse_elan_export(text: str, path: StrPath) -> list[Tier]:
    """Parse the tiers of a tab-delimited export, after any title or header."""
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        if row := _parse_row(line):
            rows.append(row)
        elif line.strip() and (rows or re.search(rf"\t{_TIME}\t", line)):
            raise InputError(
                "expected a tier, a start, an end and text, between tabs", path, number
            )
    # Whole numbers are milliseconds, unless that would leave no time for a word.
    lengths = [end - start for *_, start, end in rows]
    whole = not re.search(r'\t"?\d[\d:]*[.,]\d', text)
    unit = 0.001 if whole and statistics.median(lengths) > 100 else 1.0
    tiers: dict[tuple[str, str], list[Interval]] = {}
    for name, speaker, label, start, end in rows:
        if label:
            interval = Interval(label, round(start * unit, 3), round(end * unit, 3))
            tiers.setdefault((name, speaker), []).append(interval)
    return [Tier(name, tuple(own), speaker) for (name, speaker), own in tiers.items()]


def _parse_row(line: str) -> tuple[str, str, str, float, float] | None:
    """Give a line's tier, participant, text, start and end."""
    row = _EXPORTED.fullmatch("\t".join(map(unquote, line.split("\t"))))
    span = row and _parse_span(row[3].replace(",", ".").split())
    return (row[1], row[2] or "", " ".join(row[4].split()), *span) if row and span else None


def _parse_span(cells: list[str]) -> tuple[float, float] | None:
    """The start is the first cell, and the end is the next one that is written in the same way."""
    alike = [cell for cell in cells if (":" in cell) == (":" in cells[0])]
    if any("." in cell for cell in alike) and len(alike) > 3:  # seconds, beside milliseconds
        alike = [cell for cell in alike if "." in cell]
    times = [
        sum(float(part) * 60**place for place, part in enumerate(reversed(cell.split(":"))))
        for cell in alike[:2]
    ]
    return (times[0], times[1]) if len(times) == 2 and times[0] <= times[1] else None


def copy_eaf(source: StrPath, target: Path, tiers: Iterable[Tier], media: Path) -> None:
    """Write a copy of an ELAN file with more tiers.

    Args:
        source: The user's file, which is not changed.
        target: Where the copy goes.
        tiers: The new tiers. If the file has a tier of such a name, the new one gets a number.
        media: The recording. The copy links to it by its absolute path, as ELAN itself does.
    """
    root = _read_document(source)
    taken = {value for element in root.iter() for value in element.attrib.values()}
    annotation_ids = _make_ids("a", taken)
    slot_ids = _make_ids("ts", taken)
    kind = _find_free_name("segscore", taken)
    order = root.findall("TIME_ORDER")[0]
    for tier in tiers:
        name = _find_free_name(_NOT_XML.sub(" ", tier.name), taken)
        element = Element("TIER", LINGUISTIC_TYPE_REF=kind, TIER_ID=name)
        if tier.speaker:
            element.set("PARTICIPANT", _NOT_XML.sub(" ", tier.speaker))
        for text, *times in _round_intervals(tier.intervals, _find_origin(root, media)):
            keys = {"ANNOTATION_ID": next(annotation_ids)}
            for key, time in zip(("TIME_SLOT_REF1", "TIME_SLOT_REF2"), times, strict=True):
                keys[key] = next(slot_ids)
                SubElement(order, "TIME_SLOT", TIME_SLOT_ID=keys[key], TIME_VALUE=str(time))
            annotation = SubElement(SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", keys)
            SubElement(annotation, "ANNOTATION_VALUE").text = _NOT_XML.sub(" ", text)
        _insert_after(root, ("TIME_ORDER", "TIER"), element)
    declared = Element("LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true")
    _insert_after(root, ("TIME_ORDER", "TIER", "LINGUISTIC_TYPE"), declared)
    for counter in root.iterfind("HEADER/PROPERTY[@NAME='lastUsedAnnotationId']"):
        counter.text = next(annotation_ids)[1:]
    for link in _find_links(root, media):
        link.set("MEDIA_URL", _NOT_XML.sub(" ", f"file://{media.absolute()}"))
    ElementTree.indent(root, "    ")
    ElementTree.ElementTree(root).write(target, "UTF-8", xml_declaration=True)


def _round_intervals(intervals: Sequence[Interval], origin: int) -> Iterator[tuple[str, int, int]]:
    """Give whole milliseconds. ELAN needs annotations that have a length and do not overlap."""
    reached = 0
    for text, start, end in intervals:
        first = max(round(1000 * start) - origin, reached)
        reached = max(round(1000 * end) - origin, first + 1)
        yield text, first, reached


def _make_ids(prefix: str, taken: set[str]) -> Iterator[str]:
    numbers = (re.fullmatch(prefix + "([0-9]{1,12})", name) for name in taken)
    last = max((int(number[1]) for number in numbers if number), default=0)
    return (f"{prefix}{number}" for number in itertools.count(last + 1))


def _find_free_name(name: str, taken: set[str]) -> str:
    names = itertools.chain([name], (f"{name} {number}" for number in itertools.count(2)))
    free = next(each for each in names if each not in taken)
    taken.add(free)
    return free


def _insert_after(root: Element, tags: Sequence[str], element: Element) -> None:
    """The schema fixes the order of the root's children."""
    last = max(place for place, child in enumerate(root) if child.tag in tags)
    root.insert(last + 1, element)
