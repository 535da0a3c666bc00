"""What `decode` and `align` share: a corpus searched block by block, and its records read back."""

import contextlib
import itertools
import json
import logging
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from segscore.commands.steps.listings import counted, write_failures
from segscore.commands.steps.timings import Recording
from segscore.features.blocks import speaker_blocks
from segscore.formats.lexicon import Lexicon
from segscore.formats.results import Result
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Failure, Utterance
from segscore.runtime.folders import Folder
from segscore.runtime.options.config import Config
from segscore.runtime.pieces import compute_pieces
from segscore.runtime.records import Record, to_record
from segscore.runtime.runs import Metrics
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

RESULTS = "results.jsonl"
_FAILURE = b'{"failure":'
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

Block = list[Utterance]


@dataclass(frozen=True)
class Search:
    worker: Callable[[Runtime], Callable[[Sequence[Block]], Iterator[bytes]]]
    _built: dict[Runtime, Callable[..., Iterator[bytes]]] = field(default_factory=dict, init=False)

    def __call__(self, blocks: Sequence[Block], runtime: Runtime) -> Iterator[bytes]:
        if runtime not in self._built:
            self._built[runtime] = self.worker(runtime)
        return self._built[runtime](blocks)


def block_lines(
    block: Block,
    outcomes: Iterable[Result | Failure],
    lexicon: Lexicon,
    to_record: Callable[[Result, str | None], Record] = to_record,
) -> bytes:
    """A line of JSON for each utterance: the very bytes that `results.jsonl` will hold."""
    lines = []
    for utterance, outcome in zip(block, outcomes, strict=True):
        text = utterance.text
        reference = None if text is None else " ".join(tokenise(text, lexicon))
        if isinstance(outcome, Failure):
            record: Record = {"failure": outcome.reason, "reference": reference}
        else:
            record = to_record(outcome, reference)
            record |= {tier: record.pop(tier) for tier in ("phones", "units") if tier in record}
        lines.append(_encode(record) + "\n")
    return "".join(lines).encode(errors="backslashreplace")


def _parsed(line: bytes, phones: bool) -> Record:
    """Phones are most of a line and come last, so they are cheap to leave unread."""
    if not phones and not line.startswith(_FAILURE):
        line = line[: line.rindex(b',"phones":[')] + b"}"
    return json.loads(line.decode())


@dataclass(frozen=True)
class Findings:
    """Each utterance's record, left on disk so that memory does not grow with the corpus."""

    _utterances: Sequence[Utterance]
    _spool: IO[bytes]
    _offsets: dict[str, int]
    _started: float | None  # None if part of the work was done by an earlier attempt

    def _line(self, utterance: Utterance) -> bytes:
        self._spool.seek(self._offsets[utterance.id])
        return self._spool.readline()

    def publish(self, folder: Path, visit: Callable[[Utterance, Record], None]) -> Metrics:
        """Write `results.jsonl` and `failed.tsv`, and show `visit` every record, in order of id.

        Records lack `phones` and `units`; a failed one has only `failure` and `reference`.
        """
        failures, audio = [], 0.0
        with open(folder / RESULTS, "wb") as results:
            for utterance in self._utterances:
                record = _parsed(line := self._line(utterance), phones=False)
                if "failure" in record:
                    failures.append(Failure(utterance.id, record["failure"]))
                else:
                    results.write(line)
                    audio += record["duration"]
                visit(utterance, record)
        counts = {"utterances": len(self._utterances), **write_failures(folder, failures)}
        return counts | {"audio_seconds": round(audio, 3)}

    def recordings(self, phones: bool) -> Iterator[Recording]:
        ordered = sorted(self._utterances, key=lambda u: (u.recording, u.start))
        for _, group in itertools.groupby(ordered, lambda u: u.recording):
            lines = ((utterance, self._line(utterance)) for utterance in group)
            if found := [
                (u, _parsed(line, phones)) for u, line in lines if not line.startswith(_FAILURE)
            ]:
                yield found

    def speed(self, metrics: Metrics) -> float | None:
        """Seconds of audio for each second since the search began."""
        if self._started is None:
            return None
        return round(metrics["audio_seconds"] / (time.perf_counter() - self._started), 1)


@contextlib.contextmanager
def searched(
    search: Search, utterances: Sequence[Utterance], config: Config, folder: Folder
) -> Iterator[Findings]:
    started = None if any(folder.work.iterdir()) else time.perf_counter()
    if config["adapt"] and (alone := sum(not each.speaker for each in utterances)) > 1:
        logger.warning(
            "%d utterances name no speaker, so each is adapted to alone, which helps only long "
            "ones. Put each speaker's files in a subfolder, or give utt2spk.",
            alone,
        )
    blocks = speaker_blocks(utterances)
    sizes = [len(block) for block in blocks]
    runtime, sharding = config.pick(Runtime), config.pick(Sharding)
    pieces = compute_pieces(
        search, blocks, sizes, "utterances", folder.work, runtime, sharding, forking=True
    )
    with tempfile.TemporaryFile(dir=folder.work) as spool:
        offsets, size = {}, 0
        for block, lines in zip(blocks, pieces, strict=True):
            for utterance, line in zip(block, lines.splitlines(keepends=True), strict=True):
                offsets[utterance.id] = size
                size += spool.write(line)
        yield Findings(utterances, spool, offsets, started)


def speed_line(verb: str, metrics: Metrics) -> str:
    seconds, done = metrics["audio_seconds"], metrics["utterances"] - metrics["failed"]
    amount = f"{seconds / 60:.1f} min" if seconds >= 60 else f"{seconds:.1f} s"
    speed = f" at {metrics['speed']:g}x real time" if metrics["speed"] else ""
    return f"{verb} {counted(done, 'utterance')} ({amount} of audio){speed}"
