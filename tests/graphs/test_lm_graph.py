"""An n-gram model composed as it is searched, against sentences that are scored one by one."""

import dataclasses
import functools
import itertools
import math
import random

import numpy as np
import pytest
import torch

from lattice_paths import list_paths
from ngram_tables import LEXICON, RULES, SAID, direct_score, listed, pruned_table, written
from segscore import Lexicon, semi_markov_search
from segscore.decoding.alternatives import find_best_sequences, number_words
from segscore.decoding.parses import read_path
from segscore.decoding.word_lattices import LatticeReader
from segscore.graphs.compiler import Compiler
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import build_transcript_graph
from segscore.kernels.semi_markov import ScoreSource, SearchBatch, Trellis
from segscore.lexicons.lexicon import Pronunciation
from segscore.lm.arpa import read_arpa
from segscore.models.context import ContextDependency, chain


def searched(graph, scores, backend="numba", memory_mb=64, beam=math.inf, **pruning):
    _, frames, longest, units = scores.shape
    source = ScoreSource(lambda a, b: scores[:, a:b], units, scores.device)
    batch = SearchBatch([graph.graph], np.array([frames]), longest, False, beam, 1, **pruning)
    return Trellis(source, batch, backend, memory_mb)


def noise(seed, frames, longest=2):
    return 2 * torch.randn(1, frames, longest, 6, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("across_words", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_every_sentence_scores_its_alignment_plus_its_exact_probability(
    tmp_path, seed, across_words
):
    table, scores = pruned_table(seed), noise(seed, 4)
    context = ContextDependency((RULES,), across_words, 0.4 * across_words)
    compiler, expected = Compiler(context, LEXICON), {}
    for words in (w for n in range(5) for w in itertools.product(SAID, repeat=n)):
        if sum(len(SAID[word][0]) for word in words) <= 4:
            aligned = compiler.compile(build_transcript_graph(words), 1.5, 0.2).graph
            acoustic = float(semi_markov_search(scores, aligned).scores[0])
            expected[words] = acoustic + 1.5 * direct_score(table, words)

    built = LmGraph.build(written(tmp_path, table), LEXICON, context)
    for most_arcs, backend in ((0, "numba"), (10**6, "torch")):
        graph = built.apply_weights(1.5, 0.2, most_arcs)
        assert (graph.graph.composition is None) == bool(most_arcs)
        trellis, (numbers, arc_words) = searched(graph, scores, backend), number_words(graph)
        lattice, names = trellis.lattices(1e4)[0], list(numbers)
        reader = LatticeReader(graph, 1.5, 0.2, context.pause_cost)
        write_word = functools.partial(lambda names, label: names[label[0]], names)
        ranked = find_best_sequences(lattice, arc_words, reader.find_lm_parts(lattice), 10**4, 1e4)
        sentences = {tuple(names[w] for w in each.words): each for each in ranked}
        found = {words: each.score for words, each in sentences.items()}
        assert found == pytest.approx(expected, abs=1e-3)
        linked = list_paths(reader.read_words(lattice, arc_words, 1e4, write_word), 1.5, 0.2)
        assert {words: max(each)[0] for words, each in linked.items()} == pytest.approx(found)
        for words, each in sentences.items():
            assert max(linked[words])[2] == pytest.approx(each.lm_part / 1.5, abs=1e-3)
        path = trellis.paths()[0]
        best = tuple(said.word.symbol for said in read_path(path, graph).words)
        assert trellis.totals[0] == pytest.approx(max(expected.values()), abs=1e-3)
        assert trellis.totals[0] == pytest.approx(expected[best], abs=1e-3)
        own = [float(scores[0, t, d - 1, unit]) for unit, t, d in path.segments]
        assert path.scores[path.durations > 0].tolist() == pytest.approx(own, abs=1e-3)


@pytest.mark.parametrize(
    "pruning", [{}, {"beam": 14.0}, {"beam": 30.0, "max_active": 25, "entry_beam": 30.0}]
)
@pytest.mark.parametrize("seed", range(4))
def test_composing_as_it_goes_prunes_as_the_expanded_graph_does(tmp_path, seed, pruning):
    context, scores = ContextDependency((RULES,), True, 0.4), noise(seed, 70, 11)
    built = LmGraph.build(written(tmp_path, pruned_table(seed)), LEXICON, context)
    found = []
    for most_arcs, backend, memory_mb in ((10**6, "torch", 64), (0, "numba", 64), (0, "numba", 0)):
        graph = built.apply_weights(1.0, 0.0, most_arcs)
        trellis = searched(graph, scores, backend, memory_mb, **pruning)
        (path,), (lattice,) = trellis.paths(), trellis.lattices(3.0)
        words = [said.word[:3] for said in read_path(path, graph).words]
        found.append((pytest.approx(trellis.totals[0], abs=1e-3), words, len(lattice.arcs)))
    assert found[0][1] and found[0] == found[1] == found[2]


@pytest.mark.parametrize("name", ["100.lm.gz", "test_lm.arpa", "turtle.lm"])
def test_sentence_scores_equal_kenlms(shared, tmp_path, name):
    kenlm = pytest.importorskip("kenlm", reason="needs the kenlm extra")
    lm = read_arpa(shared / "formats/arpa" / name)
    rng = random.Random(0)
    words = [word for word in lm.vocabulary if word[0] != "<"]
    # Four digits in base 8 spell each word, so that words share prefixes and none is ambiguous.
    spelt = {word: tuple(f"{i:04o}") for i, word in enumerate(rng.sample(words, len(words)))}
    lexicon = Lexicon({word: (Pronunciation(phones),) for word, phones in spelt.items()})
    context = ContextDependency.plain((str(i), chain([i + 2])) for i in range(8))
    context = dataclasses.replace(context, across_words=True, pause_cost=0.0)
    graph = LmGraph.build(lm, lexicon, context).apply_weights(1.0, 0.0)
    table = listed(lm)
    written(tmp_path, table)
    peer, known = kenlm.Model(str(next(tmp_path.iterdir()))), list(table)
    for _ in range(20):
        sentence = [word for ngram in rng.sample(known, 3) for word in ngram if word[0] != "<"]
        units = [int(digit) + 2 for word in sentence for digit in spelt[word]]
        scores = torch.full((1, len(units), 1, 10), -math.inf)
        scores[0, range(len(units)), 0, units] = 0
        expected = peer.score(" ".join(sentence)) * math.log(10)
        assert searched(graph, scores).totals[0] == pytest.approx(expected, abs=1e-3)
