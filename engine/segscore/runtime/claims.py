"""The record in `.segscore/job.json`: which job has a run folder, and which files it wrote."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats.writing import write_atomically
from segscore.runtime.options.config import Config

FORMAT_VERSION = 2
STATE = ".segscore"
CONFIG = "config.yaml"
METRICS = "metrics.json"
PAGE = "report.html"
_CLAIM = "job.json"

# What jobs wrote into these folders in format 1. Anything else there is the user's.
_FORMAT_1_PATTERNS = {"textgrids": ("*.TextGrid",), "subtitles": ("*.srt", "*.vtt")}
_FIRST_DEFAULTS = {"lm_weight": 10.0, "insertion_penalty": 0.0, "beam": 130.0}
_LATER_KEYS = (
    "audio",
    "dialect",
    "digraphs",
    "encoder",
    "epochs",
    "feedback",
    "guess",
    "guesses",
    "hotword_weight",
    "language",
    "lattices",
    "layer",
    "lm_order",
    "max_active",
    "oov_penalty",
    "precision",
    "rarity",
    "score_shift_ms",
    "segments",
    "similarity",
    "spelling",
    "strict",
    "subtitles",
    "tiers",
    "tones",
    "track",
    "transcripts",
    "width",
    "within",
)

Job = dict[str, Any]  # the command, its settings, and "contents of KEY" for each input


@dataclass
class Claim:
    """A job's hold on a run folder. One with no `job` holds nothing.

    Attributes:
        job: What decides the results, apart from the code.
        outputs: The files and folders that the job may write at the top of the run folder.
        code: The digest of the code that ran the job. Format 1 has none.
        files: The checksum of each file that the job wrote, by its path in the folder. Format 1
            has no checksums, so its files have None and count as edited.
        runs: The fingerprint of each job that this one ran in a subfolder, by that folder's name.
        finished: Whether every result was moved into place.
    """

    job: Job = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    code: str | None = None
    files: dict[str, str | None] = field(default_factory=dict)
    runs: dict[str, str] = field(default_factory=dict)
    finished: bool = False


def fingerprint(value: Any) -> str:
    """Make a digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def is_claimed(path: Path) -> bool:
    return (path / STATE / _CLAIM).exists()


def write_claim(path: Path, claim: Claim) -> None:
    record = {"format_version": FORMAT_VERSION, **dataclasses.asdict(claim)}
    write_atomically(path / STATE / _CLAIM, json.dumps(record))


def delete_claim(path: Path) -> None:
    (path / STATE / _CLAIM).unlink(missing_ok=True)


def read_claim(path: Path) -> Claim:
    """Read the claim on the folder `path`. A missing or damaged record gives an empty claim."""
    try:
        record = json.loads((path / STATE / _CLAIM).read_text("utf-8"))
        version = record.get("format_version", 1)
        if version <= FORMAT_VERSION:
            return _parse_format_1(record, path) if version == 1 else _parse(record)
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return Claim()
    cause = f"the run has format version {version}, but this segscore reads up to"
    raise InputError(f"{cause} {FORMAT_VERSION}. Upgrade segscore.", path)


def _parse(record: dict[str, Any]) -> Claim:
    return Claim(
        job=dict(record["job"]),
        outputs=list(filter(_stays_inside, record["outputs"])),
        code=record["code"],
        files={name: value for name, value in record["files"].items() if _stays_inside(name)},
        runs={name: value for name, value in record["runs"].items() if _stays_inside(name)},
        finished=bool(record["finished"]),
    )


def _parse_format_1(record: dict[str, Any], path: Path) -> Claim:
    """Format 1 names only the entries at the top of the folder, so their files are looked up."""
    claim = Claim(dict(record["job"]), list(filter(_stays_inside, record["outputs"])))
    claim.job.pop("version", None)  # the package's, which does not make it another job
    claim.finished = "written" in record and (path / METRICS).exists()
    for name in filter(_stays_inside, [CONFIG, METRICS, *record.get("written", claim.outputs)]):
        entry = path / name
        if entry.is_symlink() or not entry.is_dir():
            claim.files[name] = None
        elif is_claimed(entry):
            claim.runs[name] = fingerprint(read_claim(entry).job)
        else:
            for pattern in _FORMAT_1_PATTERNS.get(name, ("**/*",)):
                files = filter(Path.is_file, entry.glob(pattern))
                claim.files |= {file.relative_to(path).as_posix(): None for file in files}
    return claim


def _stays_inside(name: str) -> bool:
    """Anyone may have edited the record, and its names are those of files to delete."""
    relative = Path(name)
    return bool(relative.parts) and not relative.anchor and not {"..", STATE} & set(relative.parts)


def is_same_job(earlier: Job, job: Job, config: Config) -> bool:
    """Compare two jobs. A key that the earlier one's release lacked counts as at its default."""
    if not earlier:
        return False
    if "max_active" in job and "max_active" not in earlier:
        # That release had one default for every model, where this one leaves the choice to it.
        job = job | {name: value for name, value in _FIRST_DEFAULTS.items() if job[name] is None}
    if "segments" in job and "segments" not in earlier and job["discriminative"] is None:
        job = job | {"discriminative": 3}
    if job.get("score_shift_ms", 0) is None and earlier.get("score_shift_ms") == 20:
        job = job | {"score_shift_ms": 20}  # the default of that release
    if "lattices" not in earlier:  # that release added no words to a language model
        job = {name: value for name, value in job.items() if name != "contents of added words"}
    if job.get("epochs", 0) is None and "width" not in earlier and earlier.get("epochs") == 5:
        job = job | {"epochs": 5}  # the same
    defaults = {name: key.default for name, key in config.command.keys.items() if name in job}
    return defaults | earlier == job


def name_job(job: Job, config: Config) -> str:
    """Give the hash in a job's default folder. A new key at its default must rename no folder."""
    keys = config.command.keys
    naming = {k: v for k, v in job.items() if k not in _LATER_KEYS or v != keys[k].default}
    return fingerprint(naming)[:8]


def describe_difference(theirs: Job, ours: Job) -> str:
    """Name the first thing in which two different jobs differ."""
    if theirs.get("command") != ours["command"]:
        return f"a run of {theirs.get('command')}"
    key = next(key for key in (*ours, *theirs) if theirs.get(key, ...) != ours.get(key, ...))
    if key.startswith("contents of"):
        return f"the {key} differ"
    return f"its {key} was {json.dumps(theirs.get(key))}, not {json.dumps(ours.get(key))}"
