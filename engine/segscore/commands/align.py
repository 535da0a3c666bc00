"""`segscore align`: the time of each word and phone of the transcripts."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from segscore.alignment.aligner import Aligner, VoiceReader
from segscore.alignment.channels import ChannelChooser, find_shared_sources
from segscore.commands.steps import ctc_words, inputs, lexicons, listings
from segscore.commands.steps.guessing import GUESSES, JobWords, guess_lines
from segscore.commands.steps.in_memory import called
from segscore.commands.steps.searching import RESULTS, Block, Records, SearchWorker, speed_line
from segscore.commands.steps.subtitles import subtitle_outputs, write_subtitles
from segscore.commands.steps.timings import ctm_text, write_recording_textgrid
from segscore.corpora.in_memory import Audio
from segscore.errors import examples
from segscore.features.frames import Features
from segscore.formats import account
from segscore.formats.names import safe_names
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.ctc import CtcModel
from segscore.models.model import Model
from segscore.records.results import NOT_SPOKEN, POOR_FIT, Result
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.options.config import Config, PathLike, Setting
from segscore.runtime.records import Record
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning

_UNKNOWN, _MISMATCHES, _FLAGS = "unknown_words.tsv", "mismatches.tsv", "flags.tsv"
_OUTPUTS = ("words.ctm", "phones.ctm", "textgrids", RESULTS, _UNKNOWN, _MISMATCHES, _FLAGS)
_NO_WORDS = "sound with no words"
_FLAG_COUNTS = {
    "skipped_words": "as not spoken",
    "poorly_fitting_words": "as fitting poorly",
    "unmatched_stretches": "as sound with no words",
}


class _FlagRow(NamedTuple):
    id: str
    start: float  # in the recording
    end: float
    word: str
    reason: str


@overload
def align(model: Model | PathLike | None, corpus: PathLike, **settings: Any) -> Run: ...
@overload
def align(model: Model | PathLike | None, corpus: Audio, **settings: Any) -> Result: ...
@overload
def align(
    model: Model | PathLike | None, corpus: list[Audio], **settings: Any
) -> list[Result | None]: ...
def align(
    model: Model | PathLike | None,
    corpus: PathLike | Audio | list[Audio],
    *,
    lexicon: Lexicon | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run | Result | list[Result | None]:
    """Align `corpus` with its transcripts. `settings` are the other keys of `align --help`.

    Audio in memory gives results, not a `Run`: one `Result`, or a list with None for any failure.
    """
    return called(run, "align", corpus, model=model, lexicon=lexicon, out=out, **settings)


@account.keep_account()
def run(config: Config) -> Run:
    settings, reading = config.pick(Aligning), config.pick(Reading)
    inputs.require_runtime(config.pick(Runtime), config.pick(Sharding))
    model = inputs.open_search_model(config)
    utterances, words = inputs.read_transcribed(config), JobWords(config)
    if isinstance(model, CtcModel):
        lexicon, missing = ctc_words.job_lexicon(model, config, transcribed=utterances)
    else:
        lexicon, missing = lexicons.search_lexicon(model, config, words)
    digests = inputs.digests(config, model=model, corpus=utterances, lexicon=lexicon)
    listed = listings.FAILED, listings.UNUSABLE, GUESSES
    outputs = *_OUTPUTS, *listed, *subtitle_outputs(config, utterances)

    with run_folder(config, outputs, digests) as folder:
        if folder.finished:
            return folder.finished
        if isinstance(model, CtcModel):
            lexicon = ctc_words.with_numerals(model, lexicon, utterances)
        else:
            utterances, lexicon = words.with_transcripts(utterances, model.phones)
        cache, shared = config["cache"], find_shared_sources(utterances)
        worker = partial(AlignWorker, model, lexicon, settings, reading, cache, shared=shared)
        records = Records(worker, utterances, folder)

        metrics = _write_tables(records, folder)
        _write_times(records, safe_names(u.recording for u in utterances), folder)
        write_subtitles(records, utterances, folder)
        words.keep_heard(record for each in records.recordings(phones=True) for _, record in each)
        metrics |= words.write(folder.staged)
        listings.write_unusable(folder.staged, missing)
        return folder.publish(metrics | {"unusable_words": len(missing)} | records.speed())


class AlignWorker(SearchWorker):
    """Audio and transcripts to times. The executor makes one in each process that aligns."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        settings: Aligning,
        reading: Reading,
        cache: Path | None,
        runtime: Runtime,
        shared: frozenset[str] = frozenset(),
    ) -> None:
        """The speakers of the `shared` files may each have a channel."""
        machine = Machine(runtime)
        super().__init__(model, lexicon, settings.adapt, reading, cache, machine)
        self._aligner = Aligner(model, lexicon, settings, machine)
        self._reader = VoiceReader(model, machine, reading, cache)
        self._channels = ChannelChooser(shared, self._reader, self._aligner, reading)

    def _rounds(self, blocks: Iterable[Block]) -> Iterator[list[Any]]:
        return super()._rounds([self._channels.assign_channels(block) for block in blocks])

    def first_pass(self, items: list[Features]) -> list[np.ndarray]:
        return self._aligner.segments(items)

    def search(self, items: list[Features]) -> Sequence[Result | Failure]:
        return self._aligner.align(items)


def _write_tables(records: Records, folder: Folder) -> Metrics:
    unknown: Counter[str] = Counter()
    mismatches: list[tuple[str, str]] = []
    scores: list[float] = []
    flags: list[_FlagRow] = []
    for utterance, record in records.write():
        unknown.update(record.get("unknown_words", ()))
        scores.append(record.get("score", 0.0))
        if record.get("mismatch"):
            mismatches.append((utterance.id, " ".join(record.get("skipped_words", ()))))
            flags += sorted(_flag_rows(utterance, record), key=lambda row: row.start)
    listings.write_tsv(folder.staged / _FLAGS, _FlagRow._fields, flags)
    reasons = Counter(row.reason for row in flags)
    listings.write_tsv(folder.staged / _UNKNOWN, ("word", "count"), unknown.most_common())
    listings.write_tsv(folder.staged / _MISMATCHES, ("id", "skipped_words"), mismatches)
    seconds = records.metrics["audio_seconds"]
    return records.metrics | {
        "score": round(sum(scores) / seconds, 3) if seconds else None,  # for each second
        "unknown_words": len(unknown),
        "unknown_word_tokens": unknown.total(),
        "commonest_unknown_words": examples(word for word, _ in unknown.most_common(9)),
        "mismatches": len(mismatches),
        "skipped_words": reasons[NOT_SPOKEN],
        "poorly_fitting_words": reasons[POOR_FIT],
        "unmatched_stretches": reasons[_NO_WORDS],
    }


def _flag_rows(utterance: Utterance, record: Record) -> Iterator[_FlagRow]:
    def row(span: Record, word: str, reason: str) -> _FlagRow:
        start = utterance.start + span["start"]
        times = round(start, 3), round(start + span["duration"], 3)
        return _FlagRow(utterance.id, *times, word, reason)

    for flag in record.get("flags", ()):
        span = record["words"][flag["word"]]
        yield row(span, span["symbol"], flag["reason"])
    for span in record.get("unmatched", ()):
        yield row(span, "", _NO_WORDS)


def _write_times(records: Records, names: dict[str, str], folder: Folder) -> None:
    (grids := folder.staged / "textgrids").mkdir(exist_ok=True)
    with (
        listings.create(folder.staged / "words.ctm") as words,
        listings.create(folder.staged / "phones.ctm") as phones,
    ):
        for recording in records.recordings(phones=True):
            words.write(ctm_text(recording, "words"))
            phones.write(ctm_text(recording, "phones"))
            name = names[recording[0][0].recording]
            write_recording_textgrid(grids / f"{name}.TextGrid", recording)


def summary(metrics: Metrics) -> str:
    lines = [speed_line("aligned", metrics), *guess_lines(metrics)]
    if metrics["unknown_words"]:
        words = listings.counted(metrics["unknown_words"], "unknown word")
        commonest = metrics["commonest_unknown_words"]
        lines.append(f"the filler model absorbed {words} ({commonest}): {_UNKNOWN}")
        lines.append("extra_lexicon=FILE adds pronunciations")
    if metrics["mismatches"]:
        transcripts = listings.counted(metrics["mismatches"], "transcript")
        lines.append(f"{transcripts} may not match the audio: {_MISMATCHES}")
    if any(counts := [metrics.get(name) for name in _FLAG_COUNTS]):
        found = (f"{n} {what}" for n, what in zip(counts, _FLAG_COUNTS.values(), strict=True) if n)
        lines.append(f"flagged {', '.join(found)}: {_FLAGS}")
    return "\n".join([*lines, *listings.failure_lines(metrics)])
