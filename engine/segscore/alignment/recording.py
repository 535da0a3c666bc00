"""A recording with its transcript, and the three searches that aligning it may need."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from segscore.alignment.casual import HESITATION, add_casual_forms, allow_holds, allow_hurry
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
from segscore.graphs.words import WordArc, build_transcript_graph
from segscore.kernels.segment_scores.aligned import START, UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.context import SILENCE, ContextDependency, ContextRule
from segscore.settings.search import Aligning
from segscore.text.cues import find_sentence_starts, find_word_hints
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
_QUICK_PHONE = 0.08  # seconds of sound for each phone; only quicker speech has reduced forms
_SLOW_PHONE = 0.15  # in slower speech phones may be held, and otherwise hurried
_LOUD_PAUSE_COST = 10.0  # for each frame
_HESITATION_COST = 60.0
_SHORTEST_HESITATION = 0.2  # seconds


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

    def compile_casually(
        self, words: Sequence[str], pace: float, hesitation_cost: float | None
    ) -> UnitGraph:
        """Compile words that are said at `pace` seconds for each phone.

        With a `hesitation_cost`, an "um" may come between any two.
        """
        lexicon = add_casual_forms(words, self.lexicon, self.model.phones, pace < _QUICK_PHONE)
        graph = build_transcript_graph(words)
        if hesitation_cost is not None and HESITATION in lexicon.entries:
            loops = [WordArc(i, i, HESITATION, -hesitation_cost) for i in range(graph.states)]
            graph = dataclasses.replace(graph, arcs=[*graph.arcs, *loops])
        compiled = Compiler(self.model.context, lexicon).compile(graph)
        if self.model.tokens:  # a token takes one frame or many already
            return compiled
        return allow_holds(compiled) if pace > _SLOW_PHONE else allow_hurry(compiled)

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
        times = find_word_hints(item.utterance, self.words)
        self.hints = Hints(times, item.first, self.shift) if times else None
        self.judge = Judge(model, settings)
        self.settings = settings
        self.score_scale = model.context.score_scale
        self._graphs = graphs
        self._heard: dict[tuple[int, int], list[tuple[str, int]]] = {}

    def get_phones(self, word: str) -> tuple[str, ...]:
        variants = self._graphs.lexicon.entries.get(word)
        return variants[0].phones if variants else ()

    @functools.cached_property
    def text(self) -> PhoneText:
        return PhoneText(list(map(self.get_phones, self.words)))

    @functools.cached_property
    def _breaks(self) -> list[bool]:
        return [*find_sentence_starts(self.item.utterance, self.words), True]

    def search_strictly(
        self, gap: Gap, closed: bool, beam: float = _BEAM
    ) -> Searching[Part | None]:
        """The gap's words in order, as far as they go. If `closed`, all of them if they can be."""
        graph = self._graphs.compile_transcript(self.words[gap.first : gap.last])
        ending = graph.graph.end_anywhere()
        if closed:
            ending.finals = graph.graph.finals.clip(_UNFINISHED)
        graph = dataclasses.replace(graph, graph=ending)
        frames = functools.partial(self.item.frames, gap.start, gap.end)
        found = yield SearchRequest(frames, graph, beam * self.score_scale)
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

    def search_forcibly(
        self,
        gap: Gap,
        words: Sequence[str],
        owned: Gap | None = None,
        hesitation_cost: float | None = None,
    ) -> Searching[Part | None]:
        """Find all of `words` in the gap's frames, by an exact search; None if too many.

        The words should take all the sound in the frames of `owned`. Silence has learnt noise, so
        left to itself it would take a sung vowel.
        """
        if not gap.frames:
            return None if words else Part.empty(*gap[:3])
        phones = sum(len(self.get_phones(word)) for word in words)
        pace = self.item.loud[gap.start : gap.end].sum() * self.shift / max(phones, 1)
        graph = self._graphs.compile_casually(words, pace, hesitation_cost)
        frames = functools.partial(self.item.frames, gap.start, gap.end)
        costs = None
        if owned and not self._graphs.model.tokens:  # whose silence is the blank
            places = np.arange(gap.start, gap.end)
            inside = (places >= owned.start) & (places < owned.end)
            costs = _LOUD_PAUSE_COST * (self.item.loud[gap.start : gap.end] & inside)
        found = yield SearchRequest(frames, graph, math.inf, costs)
        return found and self._make_part(gap, found, graph)

    def search_for_hesitations(self, gap: Gap) -> Searching[Part | None]:
        """Find the gap's words, and list each "um" between them as sound with no words."""
        words = self.words[gap.first : gap.last]
        part = yield from self.search_forcibly(
            gap, words, None, _HESITATION_COST * self.score_scale
        )
        if not part:
            return None
        ums = [said.word for said in part.words if said.word.symbol == HESITATION]
        if any(
            (um.end - um.start) * self.shift < _SHORTEST_HESITATION or um.gain < 0 for um in ums
        ):
            return None
        spoken = [said for said in part.words if said.word.symbol != HESITATION]
        return part._replace(words=spoken, extra=[Stretch("", um.start, um.end) for um in ums])

    def find_sound(self, whole: Part, place: Gap) -> np.ndarray:
        """Return which of the place's frames are loud, or were taken for speech."""
        sound = self.item.loud[place.start : place.end].copy()
        segments = whole.within(place.start, place.end, place.first, []).segments
        for _, start, duration in segments[segments[:, UNIT] != SILENCE].tolist():
            sound[start - place.start :][:duration] = True
        return sound

    def recognize_phones(self, start: int, end: int) -> Searching[list[tuple[str, int]]]:
        """The phones that these frames seem to be, whatever the text, and where each starts."""
        if (start, end) not in self._heard:
            graph, beam = self._graphs.get_phone_loop(), _LOOP_BEAM * self.score_scale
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
