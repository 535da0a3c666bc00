"""SphinxTrain's layout: `etc/NAME.fileids` and `etc/NAME.transcription`, with audio in `wav/`."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from segscore.corpora.ids import SeenIds
from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.tables import parse_number
from segscore.formats.text import excerpt, read_lines, report
from segscore.records.utterances import (
    SOURCE_SUFFIXES,
    Utterance,
    find_span_problem,
    locate,
    make_id,
    warn_of_absent,
)
from segscore.settings.runtime import Reading

_FRAME_RATE = 100  # a control line may give a span, in frames
_LABEL = re.compile(r"\(([^()]*?[^() ])(?: ++-?\d++)? *+\)$")  # a decoder adds its score to the id


def read_sphinx(
    fileids: Path, reading: Reading, problems: list[InputError] | None
) -> list[Utterance]:
    """Read the utterances that `fileids` lists. A speaker is the folder that holds the file."""
    etc = fileids.absolute().parent
    root = etc.resolve().parent
    folders = [str(f) for f in (root / "wav", root, etc / "wav", etc) if f.is_dir()]
    lines = read_lines(fileids, reading.encoding)
    listed = [(line, _parse_control_line(text, folders, fileids, line)) for line, text in lines]
    names = [PurePosixPath(key).name for _, (key, _) in listed]
    transcription = fileids.with_suffix(".transcription")
    texts = (
        _read_transcripts(transcription, names, reading, problems) if transcription.exists() else {}
    )
    texts_from = f", text from {transcription.name}" if texts else ""
    note(fileids, f"Sphinx layout; speakers by folder{texts_from}")

    # Sphinx names an utterance by its file alone; where two folders share a name, the path must.
    short = len(set(names)) == len({key for _, (key, _) in listed})
    files = {item.recording for _, (_, item) in listed}
    distinct = len({PurePosixPath(file).name for file in files}) == len(files)
    utterances = []
    seen = SeenIds(fileids, problems)
    for index, (line, (key, item)) in enumerate(listed):
        name = make_id(names[index] if short else key) or f"line-{line}"
        if not seen.add(name, line):
            continue
        recording = PurePosixPath(item.recording).name if distinct else item.recording
        recording = make_id(recording) if item.start or item.end is not None else ""
        utterances.append(replace(item, id=name, text=texts.get(index), recording=recording))
    return utterances


def _parse_control_line(
    text: str, folders: list[str], path: Path, line: int
) -> tuple[str, Utterance]:
    """Parse `file [first last [id]]` into the name that it goes by and its utterance."""
    key = name = text.replace("\\", "/")
    start, end = 0.0, None
    if span := re.fullmatch(r"(\S+)\s+(\d+)\s+(-1|\d+)(?:\s+(\S+))?", name):
        name = span[1]
        key = span[4] or f"{span[1]}_{span[2]}_{span[3]}"
        start = parse_number(span[2], path, line) / _FRAME_RATE
        end = None if span[3] == "-1" else parse_number(span[3], path, line) / _FRAME_RATE
    for suffix in (*SOURCE_SUFFIXES, "", ".WAV", ".SPH"):
        source, found = locate(name + suffix, folders)
        if found:
            cause = find_span_problem(start, end)
            break
    else:
        source = ""
        cause = f"no audio file named {name}.wav, .flac, .sph or the like in {folders[0]}"
    speaker = make_id(PurePosixPath(name).parent.name) or None
    problem = cause and f"{path}:{line}: {cause}"
    return key, Utterance(key, source, speaker, None, name, start, end, problem)


def _read_transcripts(
    path: Path, names: list[str], reading: Reading, problems: list[InputError] | None
) -> dict[int, str]:
    """Read the transcripts, keyed by their utterance's index in `names`.

    A line belongs to the `(id)` that ends it, or else to the utterance in the same place.
    """
    waiting: dict[str, list[int]] = {}
    for index, name in reversed(list(enumerate(names))):
        waiting.setdefault(name, []).append(index)
    lines = list(read_lines(path, reading.encoding))
    texts = {}
    for position, (line, text) in enumerate(lines):
        label = _LABEL.search(text)
        if label and label[1].isdigit() and label[1] not in waiting:
            label = None  # a pronunciation variant, as in A(2)
        if label is None:
            if len(lines) == len(names) and position in waiting[names[position]]:
                waiting[names[position]].remove(position)
                texts[position] = _strip_markers(text)
                continue
            cause = "the line does not end with its (id), and its place does not show one"
        elif indices := waiting.get(name := PurePosixPath(label[1].strip()).name):
            texts[indices.pop()] = _strip_markers(text[: label.start()])
            continue
        elif name in waiting:
            cause = f"duplicate id {excerpt(name)}"
        else:
            cause = f"the id {excerpt(name)} is not in {path.with_suffix('.fileids').name}"
        report(InputError(cause, path, line), problems)
    absent = [name for name, indices in waiting.items() if indices]
    warn_of_absent(path, "transcript", absent, len(names))
    return texts


def _strip_markers(text: str) -> str:
    return " ".join(re.sub(r"</?s>", " ", text, flags=re.IGNORECASE).split())
