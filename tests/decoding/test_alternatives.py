import itertools

import numpy as np
import pytest
import torch

from segscore import Lexicon, semi_markov_search
from segscore.decoding.alternatives import find_best_sequences, number_words
from segscore.decoding.confidence import compute_posteriors
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import WordArc, WordGraph, build_transcript_graph
from segscore.kernels.semi_markov import ScoreSource, SearchBatch, Trellis
from segscore.kernels.semi_markov.lattice import mentions_in
from segscore.lexicons.lexicon import Pronunciation
from segscore.models.context import ContextDependency, chain

SPELLING = ContextDependency.plain([("a", chain([2])), ("b", chain([3]))])
WORDS = {"x": ["ab", "aa"], "y": ["b"], "z": ["ab"]}
LEXICON = Lexicon({w: tuple(Pronunciation(tuple(p)) for p in ps) for w, ps in WORDS.items()})
COMPILER = Compiler(SPELLING, LEXICON)
LOOP = COMPILER.compile(WordGraph(1, [WordArc(0, 0, word) for word in WORDS], {0: 0.0}))


def lattice(scores, margin, backend="numba"):
    _, frames, longest, units = scores.shape
    source = ScoreSource(lambda a, b: scores[:, a:b], units, scores.device)
    problem = SearchBatch([LOOP.graph], np.array([frames]), longest, False, np.inf, 1)
    return Trellis(source, problem, backend, 64).lattices(margin)[0]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("seed", range(3))
def test_the_best_sequences_are_those_found_by_aligning_every_sentence(seed, backend):
    scores = torch.randn(1, 5, 3, 4, generator=torch.Generator().manual_seed(seed))
    aligned = {}
    for words in (w for n in range(6) for w in itertools.product(WORDS, repeat=n)):
        graph = COMPILER.compile(build_transcript_graph(words)).graph
        aligned[words] = float(semi_markov_search(scores, graph).scores[0])
    ranked = sorted((s for s in aligned.values() if s > -np.inf), reverse=True)
    numbers, arc_words = number_words(LOOP)
    for margin, count in ((1000, 1000), (1000, 7), (2.0, 1000)):
        kept = lattice(scores, margin, backend)
        sentences = find_best_sequences(kept, arc_words, 0 * kept.scores, count, margin)
        found = [sentence[:2] for sentence in sentences]
        expected = [score for score in ranked[:count] if score > ranked[0] - margin + 0.01]
        assert [score for _, score in found] == pytest.approx(expected, abs=1e-4)
        assert len({words for words, _ in found}) == len(found)
        for words, score in found:
            assert aligned[tuple(list(numbers)[w] for w in words)] == pytest.approx(score, abs=1e-4)


def test_a_words_posterior_is_the_share_of_the_paths_that_have_it():
    scores = torch.full((1, 30, 10, 4), -torch.inf)
    scores[0, 0, 9, 3], scores[0, 0, 9, 0] = 0, -7  # y, or a pause
    scores[0, 10, 9, 2] = 0
    scores[0, 20, 9, 2], scores[0, 20, 9, 3] = 0, -3  # only x is "aa", but z is "ab" too
    numbers, arc_words = number_words(LOOP)
    said = [(numbers["y"], 0, 10, 10), (numbers["x"], 10, 30, 30)]
    first, second = 1 / (1 + np.exp(-0.5 * 7)), (1 + np.exp(-0.5 * 3)) / (1 + 2 * np.exp(-0.5 * 3))
    found = compute_posteriors(mentions_in(lattice(scores, 50), arc_words, 0.5), said)
    assert found.tolist() == pytest.approx([first, second])
