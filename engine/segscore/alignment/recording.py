"""A recording with its transcript, and the three searches that aligning it may need."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from segscore.alignment.hints import Hints
from segscore.alignment.judging import Judge
from segscore.alignment.lenient import build_lenient_graph, expand_skips
from segscore.alignment.matching import PhoneText
from segscore.alignment.parts import Gap, Part
from segscore.alignment.searches import FoundPath, Searching, SearchRequest
from segscore.decoding.parses import Said, Stretch, segment_table
from segscore.decoding.path_readers import make_path_reader
from segscore.features.frames import Features
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import PhoneStart, UnitGraph
from segscore.graphs.words import build_transcript_graph
from segscore.kernels.segment_scores.aligned import START
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.context import ContextDependency, ContextRule
from segscore.settings.search import Aligning
from segscore.text.cues import sentence_starts, word_hints
from segscore.text.transcripts import tokenise

# The most that one lenient search takes.
FEW_WORDS = 48
FEW_WINDOWS = 10
_BEAM = 250.0
_LOOP_BEAM = 50.0
_PHONE_COST = 10.0
_UNFINISHED = -1e6  # the weight of ending before the last word
_LOOP_CONTEXTS = 5  # of each phone, the commonest; all of them would cost ten times as much
_PAUSE = 0.12  # seconds


class Graphs:
    """The graphs that the recordings of one thread share."""

    def __init__(self, model: AcousticModel, lexicon: Lexicon, settings: Aligning) -> None:
        self.model = model
        self.lexicon = lexicon
        self.settings = settings
        self.reader = make_path_reader(model, lexicon)
        self.get_phone_loop = functools.cache(functools.partial(_build_phone_loop, model))
        self._compiler = Compiler(model.context, lexicon)

    def with_lexicon(self, lexicon: Lexicon) -> "Graphs":
        """Return graphs of other words, for use in another thread if need be."""
        other = Graphs(self.model, lexicon, self.settings)
        other.get_phone_loop = self.get_phone_loop
        return other

    def compile_transcript(self, words: Sequence[str]) -> UnitGraph:
        return self._compiler.compile(build_transcript_graph(words))


def _build_phone_loop(model: AcousticModel) -> UnitGraph:
    counts = model.count_units()

    def keep_commonest(rules: tuple[ContextRule, ...]) -> tuple[ContextRule, ...]:
        ranked = sorted(rules, key=lambda r: -counts[r.network[0][2]] if r.network else -np.inf)
        return tuple(ranked[:_LOOP_CONTEXTS])

    slots = tuple(
        {phone: keep_commonest(rules) for phone, rules in slot.items()}
        for slot in model.context.slots
    )
    compiler = Compiler(ContextDependency(slots), Lexicon({}))
    return compiler.phone_loop(_PHONE_COST * model.context.score_scale)


class Recording:
    def __init__(self, item: Features, graphs: Graphs) -> None:
        model, settings = graphs.model, graphs.settings
        self.item, self.words = item, tokenise(item.utterance.text or "", graphs.lexicon)
        self.whole = Gap(0, len(item), 0, len(self.words))
        self.shift = model.front_end.frame_shift
        self.window = round(min(settings.window, 1e6) / self.shift)
        times = word_hints(item.utterance, self.words)
        self.hints = Hints(times, item.first, self.shift) if times else None
        self.judge = Judge(model, settings)
        self._graphs, self._context = graphs, model.context
        self._heard: dict[tuple[int, int], list[tuple[str, int]]] = {}

    def get_phones(self, word: str) -> tuple[str, ...]:
        variants = self._graphs.lexicon.entries.get(word)
        return variants[0].phones if variants else ()

    @functools.cached_property
    def text(self) -> PhoneText:
        return PhoneText(list(map(self.get_phones, self.words)))

    @functools.cached_property
    def _breaks(self) -> list[bool]:
        return [*sentence_starts(self.item.utterance, self.words), True]

    def search_strictly(
        self, gap: Gap, closed: bool, beam: float = _BEAM
    ) -> Searching[Part | None]:
        """The gap's words in order, as far as they go. If `closed`, all of them if they can be."""
        graph = self._graphs.compile_transcript(self.words[gap.first : gap.last])
        ending = graph.graph.ending_anywhere()
        if closed:
            ending.finals = graph.graph.finals.clip(_UNFINISHED)
        graph = dataclasses.replace(graph, graph=ending)
        frames = functools.partial(self.item.frames, gap.start, gap.end)
        found = yield SearchRequest(frames, graph, beam * self._context.score_scale)
        return found and self._make_part(gap, found, graph)

    def search_leniently(self, gap: Gap) -> Searching[Part]:
        """All of the gap, passing over words and sound as need be.

        Anchors have taken what matches in the middle of a large gap, so only its ends are searched.
        """
        places = list(range(gap.first, gap.last + 1))
        del places[FEW_WORDS // 2 : -FEW_WORDS // 2 - 1]
        words, breaks = [self.words[i] for i in places[:-1]], [self._breaks[i] for i in places]
        costs, pause = self.judge.leniency, max(round(_PAUSE / self.shift), 1)
        graph = build_lenient_graph(self._graphs.compile_transcript(words), breaks, costs, pause)
        half = min(FEW_WINDOWS * self.window // 2, gap.frames)
        seam, unheard = gap.start + half, max(gap.frames - 2 * half, 0)
        ends = (gap.start, seam), (seam + unheard, gap.end)
        search = SearchRequest(
            lambda: torch.cat([self.item.frames(*e) for e in ends]), graph, math.inf
        )
        found = (yield search) if half else None
        found = found and expand_skips(found, graph.graph, len(words))
        part = self._make_part(gap, found, graph) if found else Part.empty(*gap[:3])
        if unheard:
            part.segments[part.segments[:, START] >= seam, START] += unheard
            part.words[:] = [w.shift_by(unheard * (w.word.start >= seam)) for w in part.words]
            part.extra[:] = [e.shift_by(unheard * (e.start >= seam)) for e in part.extra]
        read = {i: said for i, said in zip(places, part.words, strict=False) if said.phones}
        every = [read.get(i) or skip_word(self.words[i]) for i in range(gap.first, gap.last)]
        return part._replace(words=every)

    def recognize_phones(self, start: int, end: int) -> Searching[list[tuple[str, int]]]:
        """The phones that these frames seem to be, whatever the text, and where each starts."""
        if (start, end) not in self._heard:
            graph, beam = self._graphs.get_phone_loop(), _LOOP_BEAM * self._context.score_scale
            found = yield SearchRequest(
                functools.partial(self.item.frames, start, end), graph, beam
            )
            steps = (
                zip(graph.labels[found.path.arcs], found.path.starts, strict=True) if found else ()
            )
            symbols = ((graph.symbols[label], start + int(frame)) for label, frame in steps)
            self._heard[start, end] = [
                (s.phone, t) for s, t in symbols if isinstance(s, PhoneStart)
            ]
        return self._heard[start, end]

    def _make_part(self, gap: Gap, found: FoundPath, graph: UnitGraph) -> Part:
        path, timed = found.path, found.path.durations > 0
        path = path._replace(starts=path.starts + gap.start)
        parse = self._graphs.reader.parse(path, graph, found.gains)
        segments, gains, scores = segment_table(path), found.gains[timed], path.scores[timed]
        return Part(*gap[:3], parse.words, parse.extra, segments, gains, scores)


def skip_word(word: str, frame: int = 0) -> Said:
    return Said(Stretch(word, frame, frame), None, [], [])
