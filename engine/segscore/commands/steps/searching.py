"""What `decode` and `align` share: a corpus searched block by block, and its records read back."""

import functools
import itertools
import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from segscore.commands.steps.listings import counted, write_failures
from segscore.commands.steps.timings import Recording
from segscore.features.blocks import speaker_blocks
from segscore.formats.lexicon import Lexicon
from segscore.formats.results import Result
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Failure, Utterance
from segscore.runtime.folders import Folder
from segscore.runtime.processes import MakeWorker
from segscore.runtime.records import Record, to_record
from segscore.runtime.runs import Metrics

logger = logging.getLogger(__name__)

RESULTS = "results.jsonl"
_FAILURE = b'{"failure":'
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

Block = list[Utterance]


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


class Records:
    """Each utterance's line, left in the journal so that memory does not grow with the corpus."""

    def __init__(
        self, make_worker: MakeWorker, utterances: Sequence[Utterance], folder: Folder
    ) -> None:
        """Have the workers do every block that an earlier attempt has not."""
        self._utterances, self._folder = utterances, folder
        self._resumed = any(folder.work.iterdir())
        self.metrics: Metrics = {}
        if folder.config["adapt"] and (alone := sum(not u.speaker for u in utterances)) > 1:
            logger.warning(
                "%d utterances name no speaker, so each is adapted to alone, which helps only long "
                "ones. Put each speaker's files in a subfolder, or give utt2spk.",
                alone,
            )
        blocks = speaker_blocks(utterances)
        sizes = [len(block) for block in blocks]
        journal = folder.executor().map(make_worker, blocks, sizes, "utterances")
        self._block = functools.lru_cache(1)(journal.read)  # the next line is usually beside this
        self._places: dict[str, tuple[int, int, int]] = {}
        for number, (block, lines) in enumerate(zip(blocks, journal, strict=True)):
            start = 0
            for utterance, line in zip(block, lines.splitlines(keepends=True), strict=True):
                self._places[utterance.id] = number, start, (start := start + len(line))

    def write(self) -> Iterator[tuple[Utterance, Record]]:
        """Write `results.jsonl` and `failed.tsv`, yielding each record by id; then set `metrics`.

        Records lack `phones` and `units`; a failed one has only `failure` and `reference`.
        """
        failures, audio = [], 0.0
        with open(self._folder.staged / RESULTS, "wb") as results:
            for utterance in self._utterances:
                record = _parsed(line := self._line(utterance), phones=False)
                if "failure" in record:
                    failures.append(Failure(utterance.id, record["failure"]))
                else:
                    results.write(line)
                    audio += record["duration"]
                yield utterance, record
        failed = write_failures(self._folder.staged, failures)
        self.metrics = {"utterances": len(self._places), **failed, "audio_seconds": round(audio, 3)}

    def recordings(self, phones: bool) -> Iterator[Recording]:
        ordered = sorted(self._utterances, key=lambda u: (u.recording, u.start))
        for _, group in itertools.groupby(ordered, lambda u: u.recording):
            records = ((u, _parsed(self._line(u), phones)) for u in group)
            if found := [(u, record) for u, record in records if "failure" not in record]:
                yield found

    def speed(self) -> Metrics:
        """Seconds of audio for each second, unless an earlier attempt did part of the work."""
        speed = self.metrics["audio_seconds"] / (time.perf_counter() - self._folder.started)
        return {"speed": None if self._resumed else round(speed, 1)}

    def _line(self, utterance: Utterance) -> bytes:
        number, start, stop = self._places[utterance.id]
        return self._block(number)[start:stop]


def speed_line(verb: str, metrics: Metrics) -> str:
    seconds, done = metrics["audio_seconds"], metrics["utterances"] - metrics["failed"]
    amount = f"{seconds / 60:.1f} min" if seconds >= 60 else f"{seconds:.1f} s"
    speed = f" at {metrics['speed']:g}x real time" if metrics["speed"] else ""
    return f"{verb} {counted(done, 'utterance')} ({amount} of audio){speed}"
