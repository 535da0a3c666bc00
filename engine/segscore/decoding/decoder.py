"""Decoding: the best words for each utterance, their rivals, and how sure each word is."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.decoding.alternatives import Sentence, number_words
from segscore.decoding.isolated import WordTree, read_word_scores
from segscore.decoding.parses import Parse, segment_table
from segscore.decoding.path_readers import make_path_reader
from segscore.decoding.preselection import Classes, Preselector, Shortlist
from segscore.decoding.spans import to_result
from segscore.decoding.viterbi import Task, Traced, Viterbi, ViterbiBatch, first_stride, may_widen
from segscore.decoding.word_lattices import LatticeReader
from segscore.errors import InputError
from segscore.features.frames import Features, all_frames
from segscore.formats.collector import pause_collector
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordGraph
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import Mentions
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.lm.ngrams import UNKNOWN
from segscore.models.acoustic import AcousticModel
from segscore.records.results import Hypothesis, Result, WordLattice, WordLink
from segscore.records.utterances import Failure
from segscore.settings.search import Decoding

_DOUBTFUL_FIT = 0.5  # the gain for each frame of all the words, at which confidences are halved
# Times the beam, to keep the runners-up. In a short list they are the only rivals left.
_ISOLATED_BEAM = 2.5
_SHORTLIST_BEAM = 1.5
# Arcs of an n-gram model's composition that are built beforehand. Only a small one is faster so,
# but `torch` searches nothing else, and leaves a larger one to the CPU's search.
_MOST_EXPANDED = 50_000
_MOST_EXPANDED_FOR_TORCH = 2_000_000
# Among many words some fit any sound, so a search that cannot spell needs little more beam.
_SMALL_LM_TREE = 10_000  # arcs
_LARGE_CLOSED_BEAM = 1.5
_SMALL_TREE = 2000  # arcs; pruning so small a word list saves nothing


class Found(NamedTuple):
    """What the search hands to the host: arrays, which are quick to send to another process."""

    traced: Traced
    score: float
    ranked: Sequence[Sentence] = ()
    mentions: Mentions | None = None  # for the confidences of a sentence's words
    confidence: float | None = None  # of an isolated word
    short: Shortlist | None = None
    parse: Parse | None = None  # of a path through a short list, whose graph is not kept
    lattice: WordLattice | None = None  # timed in frames


class Decoder:
    """Without a graph of `words`, each utterance is one word of the lexicon."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        words: WordGraph | LmGraph | None,
        settings: Decoding,
        machine: Machine,
        ranked: int = 1,
        classes: Classes | None = None,
    ) -> None:
        """Beyond `nbest`, up to `ranked` isolated words are listed if the beam has kept them."""
        self._model = model
        self._settings = settings
        self._machine = machine
        self._ranked = max(ranked, settings.nbest)
        first_step, final_step = _choose_strides(model, settings.stride, isolated=words is None)
        cap = settings.max_active
        if cap is None:
            cap = model.traits.max_active if words else 0
        self._first = self._final = Viterbi(model, machine, settings, False, first_step, cap)
        if settings.adapt:
            self._final = Viterbi(model, machine, settings, True, final_step, cap)
        lm_weight, penalty, beam = model.decoding.weights(settings).values()
        self._beam = math.inf if settings.exact else beam
        if not _may_spell(words, lexicon):
            large = isinstance(words, LmGraph) and len(words.arrays["units"]) > _SMALL_LM_TREE
            self._beam *= min(model.traits.closed_beam, _LARGE_CLOSED_BEAM if large else math.inf)
        self._judges_fit = model.traits.fit_limits_confidence and settings.criterion == "likelihood"
        self._tree = self._preselector = self._lattices = None
        if words is None:
            self._tree = WordTree(model.context, lexicon, lm_weight)
            self._graph, self._words = self._tree.graph, self._tree.words
            if settings.preselect:
                self._preselector = Preselector(
                    model, lexicon, classes, settings.preselect, machine
                )
            wider = _SHORTLIST_BEAM if settings.preselect else _ISOLATED_BEAM
            self._beam *= wider if len(self._graph.labels) > _SMALL_TREE else math.inf
        else:
            if isinstance(words, LmGraph):
                most = _MOST_EXPANDED_FOR_TORCH if machine.backend == "torch" else _MOST_EXPANDED
                self._graph = words.apply_weights(lm_weight, penalty, most)
            else:
                self._graph = Compiler(model.context, lexicon).compile(words, lm_weight, penalty)
            self._numbers, self._arc_words = number_words(self._graph)
            self._words = list(self._numbers)
            if settings.nbest > 1 or settings.lattices:
                pause_cost = model.context.pause_cost
                self._lattices = LatticeReader(self._graph, lm_weight, penalty, pause_cost)
        self._reader = make_path_reader(model, lexicon, self._words, isinstance(words, LmGraph))

    def can_hear(self, word: str) -> bool:
        """Whether the graph has this word, in any case."""
        return fold(word) in self._folded_words

    @functools.cached_property
    def _folded_words(self) -> frozenset[str]:
        return frozenset(map(fold, self._words))

    def decode(self, items: list[Features]) -> list[Result | Failure]:
        """The result of each utterance. With `adapt`, these are the features after fMLLR."""
        with pause_collector():
            return list(map(self.make_result, items, self.search(items)))

    def search(self, items: list[Features]) -> list[Found | None]:
        """The part of `decode` that needs the device."""
        with self._machine.exact(), pause_collector():
            tasks, lists = self._make_tasks(items)
            wanted = not self._tree and (self._settings.confidence or self._lattices)
            margin = self._reader.margin if wanted else None
            found = self._final.run(tasks, self._beam, self._read, margin=margin)
            for i, (each, task, short) in enumerate(zip(found, tasks, lists, strict=True)):
                if each and short:
                    parse = self._parse(each, task.graph)
                    found[i] = each._replace(short=short, parse=parse)
            return found

    def make_result(self, item: Features, found: Found | None) -> Result | Failure:
        """The rest of `decode`. It touches no tensor."""
        if not (self._tree or item.has_speech):
            empty = WordLattice((0, len(item)), (WordLink(0, 1, "", 0.0, 0.0),))
            lattice = self._time_lattice(empty, item) if self._settings.lattices else None
            return to_result(self._model, item, Parse(), 0.0, lattice=lattice)
        if found is None:
            cause = f"{item.duration:.2f} s is too short for anything that may be said"
            return Failure(item.utterance.id, cause)
        parse = found.parse or self._parse(found, self._graph)
        sure = None if found.confidence is None else [found.confidence]
        if found.mentions:
            sure = self._reader.estimate_confidences(found.mentions, parse, self._numbers)
        names: Sequence[str] = self._words
        if short := found.short:
            names = tuple(map(self._words.__getitem__, short.words.tolist()))
            item = dataclasses.replace(item, first=item.first + short.speech.start)
        nbest = tuple(self._make_hypothesis(sentence, names) for sentence in found.ranked)
        if sure and self._judges_fit:
            credibility = 0.0 if item.steady else _estimate_credibility(parse)
            sure = [each * credibility for each in sure]
        parse.words = self._reader.finish_words(parse.words, len(item))
        lattice = found.lattice and self._time_lattice(found.lattice, item)
        more = {"nbest": nbest, "shortlist": short and names, "lattice": lattice}
        return to_result(self._model, item, parse, found.score, sure, **more)

    def find_segments(self, items: list[Features]) -> list[np.ndarray]:
        """The first pass of `adapt`: the segments [n, 3] of each utterance's best path."""
        with self._machine.exact():
            tasks, lists = self._make_tasks(items)
            paths = self._first.paths(tasks, self._beam)
        starts = (np.array([0, short.speech.start if short else 0, 0]) for short in lists)
        return list(map(np.add, map(segment_table, paths), starts))

    def _make_hypothesis(self, sentence: Sentence, names: Sequence[str]) -> Hypothesis:
        numbers, score, lm_part = sentence
        words = self._reader.write_sentence([names[number] for number in numbers])
        if not self._lattices:  # an isolated word has no language model
            return Hypothesis(words, score, score, 0.0)
        return Hypothesis(words, score, *self._lattices.split_score(score, lm_part, len(words)))

    def _write_word(self, numbers: Sequence[int]) -> str:
        (word,) = self._reader.write_sentence([self._words[number] for number in numbers])
        return word

    def _time_lattice(self, lattice: WordLattice, item: Features) -> WordLattice:
        shift = self._model.front_end.frame_shift
        times = ((item.first + frame) * shift for frame in lattice.times[1:])
        return lattice._replace(times=(0.0, *times))

    def _make_tasks(self, items: list[Features]) -> tuple[list[Task], Sequence[Shortlist | None]]:
        frames = all_frames(items)
        if not (self._tree and self._preselector and items):
            return [Task(each, self._graph) for each in frames], [None] * len(items)
        maps = self._model.feature_maps
        width = maps.width if maps else None  # without any tandem features
        lists = self._preselector.make_shortlists([each[:, :width] for each in frames])
        spoken = (each[short.speech] for each, short in zip(frames, lists, strict=True))
        return list(map(Task, spoken, self._tree.parts(short.words for short in lists))), lists

    def _parse(self, found: Found, graph: UnitGraph) -> Parse:
        path, gains = self._final.read(found.traced, graph)
        return self._reader.parse(path, graph, gains)

    def _read(self, search: ViterbiBatch) -> list[Found | None]:
        rows = zip(search.trace_back(), search.scores.tolist(), strict=True)
        found = [traced and Found(traced, score) for traced, score in rows]
        return (self._rank_words if self._tree else self._read_lattices)(search, found)

    def _rank_words(self, search: ViterbiBatch, paths: list[Found | None]) -> list[Found | None]:
        count = int(np.isfinite(search.tasks[0].graph.graph.finals).sum())
        wanted = min(self._settings.nbest, count)
        found: list[Found | None] = []
        for path, scores in zip(paths, read_word_scores(search, count), strict=True):
            alive = np.flatnonzero(scores > -np.inf)
            if path is None or (len(alive) < wanted and may_widen(search.beam, search.tasks[0])):
                found.append(None)
                continue
            order = alive[np.argsort(-scores[alive], kind="stable")]
            best = float(scores[order[0]])
            if self._settings.confidence:
                sure = float(1 / np.exp((scores[alive] - best) * self._reader.scale).sum())
                path = path._replace(confidence=sure)
            ranked = [Sentence((i,), float(scores[i])) for i in order[: self._ranked].tolist()]
            found.append(path._replace(score=best, ranked=ranked if self._ranked > 1 else ()))
        return found

    def _read_lattices(self, search: ViterbiBatch, found: list[Found | None]) -> list[Found | None]:
        settings = self._settings
        if settings.confidence:
            heard = search.mentions(self._reader.margin, self._reader.scale, self._arc_words)
            pairs = zip(found, heard, strict=True)
            found = [best._replace(mentions=m) if best and m else None for best, m in pairs]
        if not self._lattices:
            return found
        margin, waiting = self._reader.margin, [b for b, each in enumerate(found) if each]
        for b, lattice in enumerate(search.lattices(margin, waiting) if settings.lattices else ()):
            if lattice and (best := found[b]):
                words = self._lattices.read_words(
                    lattice, self._arc_words, margin, self._write_word
                )
                found[b] = best._replace(lattice=words)
        while waiting and settings.nbest > 1:
            lattices = search.lattices(margin, waiting)
            for b in list(waiting):
                lattice, best = lattices[b], found[b]
                assert lattice and best
                lm_parts = self._lattices.find_lm_parts(lattice)
                ranked = self._reader.list_sentences(
                    lattice, self._arc_words, lm_parts, settings.nbest, margin
                )
                found[b] = best = best._replace(ranked=ranked)
                if settings.nbest == len(best.ranked) or lattice.complete:
                    waiting.remove(b)
                    if settings.nbest > len(best.ranked) and may_widen(
                        search.beam, search.tasks[b]
                    ):
                        found[b] = None
            margin *= 1.5
        return found


def _may_spell(words: WordGraph | LmGraph | None, lexicon: Lexicon) -> bool:
    """Whether a path can spell its way past a word that the graph lacks."""
    if isinstance(words, LmGraph):
        return words.spelling_cost < math.inf
    return UNKNOWN in lexicon.entries


def _estimate_credibility(parse: Parse) -> float:
    """Near 0 if the filler fits as well as the words do: they may have had no right rival."""
    words = [said.word for said in parse.words]
    fit = sum(word.gain for word in words) / sum(word.end - word.start for word in words)
    return (1 + math.tanh(fit - _DOUBTFUL_FIT)) / 2


def _choose_strides(model: AcousticModel, asked: int | None, isolated: bool) -> tuple[int, int]:
    """By default, only a first pass over sentences takes frames in pairs."""
    if not model.traits.pools_frames and (asked or 1) > 1:
        raise InputError(f"stride={asked} needs a trajectory model, not family={model.family}")
    if asked:
        return asked, asked
    return (1, 1) if isolated else (first_stride(model), model.decoding.stride or 1)
