"""`Aligner`: speech and its transcript to times, with a model and words that are loaded once."""

import copy
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, overload

import numpy as np

from segscore.alignment.channels import ChannelChooser, find_shared_sources
from segscore.alignment.forced import ForcedAligner, VoiceReader
from segscore.corpora.in_memory import Audio, Scores, Waveforms
from segscore.corpora.transcribed import fail_empty_transcripts, require_transcripts
from segscore.decoding.engine import Engine, answer_caller, search_in_memory
from segscore.decoding.pipeline import Block, Pipeline, SearchedBlock
from segscore.decoding.speakers import SpeakerAdapter
from segscore.features.frames import Features
from segscore.formats.digests import Digests
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.loading import digest_model
from segscore.records.results import Result
from segscore.records.serialising import Record
from segscore.records.utterances import Failure, Utterance
from segscore.settings.fields import Settings
from segscore.settings.jobs import Transcripts
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning
from segscore.vocabulary.opening import open_vocabulary


class Aligner(Engine):
    """Finds the time of each word and phone of a transcript. Threads may share one.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name, a loaded `Model`, or your
            own `TokenScorer`. For `Scores`, leave it out and give `tokens`: a list or a file.
        **keys: Those of `segscore align --help`, but for the ones about a corpus, output files and
            shards.

    Raises:
        InputError: A key, or a file that one names, cannot be used.
    """

    _GROUPS: ClassVar[tuple[type[Settings], ...]] = (Transcripts, Aligning)

    def __init__(self, model: object = None, **keys: Any) -> None:
        self._open(keys | {"model": model})
        self._pipeline = self.plan_pipeline(self.vocabulary.lexicon, ())(self._runtime)
        self._guessing = threading.Lock()

    @overload
    def align(self, audio: Audio | Scores) -> Result: ...  # type: ignore[overload-overlap]
    @overload
    def align(self, audio: Iterable[Audio | Scores]) -> list[Result | None]: ...
    def align(self, audio: Any) -> Result | list[Result | None]:
        """Align one utterance with its `text`, or each in a list.

        Args:
            audio: `Audio` or `Scores`, or a list of them. A list is searched as a batch.

        Returns:
            A `Result`; or a list in the same order, with None for each utterance that failed.

        Raises:
            InputError: The one utterance cannot be used, or no utterance has a text.
        """
        given = Waveforms.of(audio)
        return answer_caller(given, self._make_records(given, "align"))

    def read_transcripts(self, utterances: Sequence[Utterance]) -> tuple[list[Utterance], Lexicon]:
        """Return the utterances as they should be aligned, and a lexicon of all that they say."""
        return self.vocabulary.read_transcripts(utterances, self._written_in)

    def plan_pipeline(
        self, lexicon: Lexicon, utterances: Sequence[Utterance]
    ) -> Callable[[Runtime], "AlignmentPipeline"]:
        """Return what sets up their alignment on a device. That can go to any process."""
        return functools.partial(AlignmentPipeline, self._make_plan(lexicon, utterances))

    def digest_inputs(self, utterances: Sequence[Utterance]) -> Digests:
        """Yield a digest of each input that decides their alignment, by its key."""
        yield "model", digest_model(self.model)
        yield from self.vocabulary.digest_words(None, utterances)

    def _make_plan(self, lexicon: Lexicon, utterances: Sequence[Utterance]) -> "AlignmentPlan":
        reading, cache = self._sources.reading, self._sources.cache
        shared = find_shared_sources(utterances)
        return AlignmentPlan(self.model, lexicon, self.settings, reading, cache, shared)

    def _make_records(self, given: Waveforms, job: str) -> dict[str, Record]:
        if not given.utterances:
            return {}
        require_transcripts(given.utterances, job, None)
        utterances = fail_empty_transcripts(given.read(self._sources.reading))
        with self._guessing:
            utterances, lexicon = self.read_transcripts(utterances)
            self.vocabulary.guesses.clear()  # an aligner may serve for months
        return search_in_memory(self._pipeline.with_lexicon(lexicon), utterances)

    def _open(self, keys: dict[str, Any], corpus: Sequence[Utterance] = ()) -> None:
        transcripts, settings = self._check_keys(keys)
        self.settings: Aligning = settings
        self._written_in: str = transcripts.transcripts
        self.model = self._open_model(corpus)
        self.vocabulary = open_vocabulary(self.model, self._sources)


class AlignmentPlan(NamedTuple):
    """All that an alignment needs but a device."""

    model: AcousticModel
    lexicon: Lexicon
    settings: Aligning
    reading: Reading
    cache: Path | None
    shared: frozenset[str] = frozenset()  # files whose speakers may each have a channel


class AlignmentPipeline(Pipeline):
    """Audio and transcripts to times on one machine."""

    def __init__(self, plan: AlignmentPlan, runtime: Runtime) -> None:
        model, lexicon, settings, reading, cache, shared = plan
        machine = Machine(runtime)
        adapter = SpeakerAdapter(model, machine) if settings.adapt else None
        super().__init__(lexicon, machine, VoiceReader(model, machine, reading, cache), adapter)
        self._aligner = ForcedAligner(model, lexicon, settings, machine)
        self._shared = shared
        self._reading = reading

    def with_lexicon(self, lexicon: Lexicon) -> Self:
        """Return a pipeline for other words. It shares the scorers, and may run beside this one."""
        other = copy.copy(self)
        other._lexicon = lexicon
        other._aligner = self._aligner.with_lexicon(lexicon)
        return other

    def search_rounds(self, blocks: Iterable[Block]) -> Iterator[list[SearchedBlock]]:
        chooser = ChannelChooser(self._shared, self._reader, self._aligner, self._reading)
        return super().search_rounds([chooser.assign_channels(block) for block in blocks])

    def _find_segments(self, items: list[Features]) -> list[np.ndarray]:
        return self._aligner.find_segments(items)

    def _search(self, items: list[Features]) -> Sequence[Result | Failure]:
        return self._aligner.align(items)
