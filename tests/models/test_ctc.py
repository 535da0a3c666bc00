"""CTC on the one search, against torch's own CTC and against enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch

from ctc_scores import CPU, LETTERS, PIECES, decoded, features, model_of, spelt, spikes
from segscore.alignment.forced import ForcedAligner
from segscore.graphs import ctc
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import Mark, WordArc, WordGraph, build_transcript_graph
from segscore.kernels.semi_markov import semi_markov_search
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.context import ANY_TOKENS
from segscore.settings.search import Aligning

FREE = (
    WordGraph(1, [WordArc(0, 0, "<unk>")], {0: 0.0}),
    Lexicon({"<unk>": (Pronunciation(ANY_TOKENS),)}),
)


def search(model, words, lexicon, logs, reduce, backend="numba"):
    """The score, and with `reduce="max"` the column of each frame."""
    scores = model.make_scorer(CPU, None, False, 1)[0](
        logs[None], np.array([len(logs)]), 0, len(logs)
    )
    graph = Compiler(model.context, lexicon).compile(words).graph
    found = semi_markov_search(scores, graph, reduce=reduce, backend=backend)
    columns = [model.tokens.blank, None, *model.tokens.columns.values()]
    return found.scores.item(), found.paths and [columns[u] for u, _, _ in found.paths[0].segments]


def random_logs(seed, frames, names):
    generator = torch.Generator().manual_seed(seed)
    return (2 * torch.randn(frames, len(names), generator=generator)).log_softmax(1)


def likelihood(logs, targets):
    lengths = [len(logs)], [len(targets)]
    return -torch.nn.functional.ctc_loss(
        logs[:, None], torch.tensor([targets]), *lengths, reduction="sum"
    )


CASES = [
    (LETTERS, ["a a b", "b b", "b"]),
    (LETTERS, ["a a a"]),
    (PIECES, ["▁a", "▁a", "▁a b b", "▁b a"]),
    (["<blk>", "我", "们", "好"], ["我 们", "们", "们 好 好"]),
]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("few", [1, 64])
@pytest.mark.parametrize(("names", "words"), CASES)
def test_paths_and_sums_are_torchs(names, words, few, backend, monkeypatch):
    from torchaudio.functional import forced_align

    monkeypatch.setattr(ctc, "_FEW", few)
    model, bar = model_of(names), [names.index("|")] if "|" in names else []
    lexicon = Lexicon({word: (Pronunciation(tuple(word.split())),) for word in words})
    targets = [names.index(token) for token in (" | " if bar else " ").join(words).split()]
    # Separators at the two ends are optional, so the text stands for all of these.
    edges = itertools.product(range(7 if bar else 1), repeat=2)
    variants = [bar * before + targets + bar * after for before, after in edges]
    for seed in range(3):
        logs = random_logs(seed, len(targets) + 9, names)
        sums = torch.stack([likelihood(logs, each) for each in variants])
        possible = itertools.compress(variants, sums.isfinite())
        aligned = [forced_align(logs[None], torch.tensor([each])) for each in possible]
        columns, scores = max(aligned, key=lambda pair: pair[1].sum())
        given = model, build_transcript_graph(words), lexicon, logs
        assert search(*given, "logsum", backend)[0] == pytest.approx(
            sums.logsumexp(0).item(), abs=1e-4
        )
        assert search(*given, "max", backend) == (
            pytest.approx(scores.sum().item(), abs=1e-4),
            columns[0].tolist(),
        )


@pytest.mark.parametrize("few", [1, 64])
@pytest.mark.parametrize("names", [LETTERS[:5], ["<blk>", "我", "们", "好"], PIECES])
def test_free_decoding_has_one_path_for_each_labelling(names, few, monkeypatch):
    monkeypatch.setattr(ctc, "_FEW", few)
    logs = random_logs(0, 12, names)
    if names is PIECES:  # a sentence cannot begin within a word
        logs[0] = torch.tensor([0 if name == "▁a" else -math.inf for name in names])
    assert search(model_of(names), *FREE, logs, "logsum")[0] == pytest.approx(0, abs=1e-4)
    assert search(model_of(names), *FREE, logs, "max")[1] == logs.argmax(1).tolist()


@pytest.mark.parametrize("names", [LETTERS, PIECES])
def test_marks_change_no_best_path(names):
    model, logs = model_of(names), random_logs(1, 9, names)
    lexicon, mark = (
        Lexicon({"a": (Pronunciation(model.tokens.spellings("a")[0]),)}),
        Mark("tag", ""),
    )
    arcs = [WordArc(i, i + 1, label) for i, label in enumerate([mark, "a", mark, mark, "a", mark])]
    if names is LETTERS:  # only a plain transcript takes several last separators
        logs[:4, 1] = logs[5:, 1] = -math.inf
    plain = search(model, build_transcript_graph("aa"), lexicon, logs, "max")
    assert search(model, WordGraph(7, arcs, {6: 0.0}), lexicon, logs, "max") == (
        pytest.approx(plain[0]),
        plain[1],
    )


def test_the_n_best_are_those_of_enumeration(tmp_path):
    names = LETTERS[:4]
    logs, best = random_logs(2, 6, names), {}
    for columns in itertools.product(range(4), repeat=6):
        text = "".join(names[c] for c, _ in itertools.groupby(columns) if c).replace("|", " ")
        words = tuple(text.split())
        best[words] = max(best.get(words, -math.inf), logs[range(6), columns].sum().item())
    result = decoded(tmp_path, names, logs.numpy(), nbest=12)
    wanted = sorted(best, key=best.get, reverse=True)[:12]
    assert [each.words for each in result.nbest] == wanted
    assert [each.score for each in result.nbest] == pytest.approx(
        [best[w] for w in wanted], abs=2e-3
    )


def aligned(folder, frames, text, **settings):
    model = model_of(LETTERS)
    items = features(folder, model, spikes(frames), text)
    lexicon = spelt(model, text.split())
    return ForcedAligner(model, lexicon, Aligning(**settings), CPU).align(items)[0]


def test_words_meet_unless_there_is_a_pause(tmp_path):
    result = aligned(
        tmp_path, "." * 9 + "c.a.t.||.s.a.t|" + "." * 30 + "o.n" + "." * 9, "cat sat on"
    )
    cat, sat, on = ((word.start, word.start + word.duration) for word in result.words)
    assert 0.1 < cat[0] <= 0.18 and 0.28 <= cat[1] == pytest.approx(sat[0]) and sat[0] <= 0.36
    assert 0.46 <= sat[1] < 0.6 and 1 < on[0] <= 1.08
    assert "".join(token.symbol for token in result.phones) == "catsaton"
    assert sum(t.duration for t in result.phones) == pytest.approx(
        sum(w.duration for w in result.words)
    )
    assert not result.mismatch


def test_a_wrong_transcript_is_flagged_and_an_unspellable_word_absorbed(tmp_path):
    frames = "..t.h.e|.c.a.t|..s.a.t|.t.w.o|.t.i.m.e.s..."
    result = aligned(tmp_path, frames, "the cat sat 2 times")
    assert result.unknown_words == ("2",) and not result.mismatch
    assert result.words[3].start == pytest.approx(0.02 * frames.index("t.w"), abs=0.05)
    result = aligned(tmp_path, frames, "the quickly cat sat two times")
    assert result.mismatch and result.skipped_words == ("quickly",)
    assert aligned(tmp_path, frames, "the cat").unmatched


def test_windows_of_a_long_recording_lose_no_word(tmp_path):
    frames, text = "..a.l.l|.l.o.o.k||..k.e.e.n|..." * 60, "all look keen " * 60
    whole, windowed = (aligned(tmp_path, frames, text, window=window) for window in (1000, 5))
    assert [word[:3] for word in windowed.words] == [word[:3] for word in whole.words]
    assert len(whole.words) == 180 and not windowed.mismatch


def test_a_gpu_finds_the_same(tmp_path, gpu):
    scores = spikes("..a.b|.b.a..")
    on_host, on_gpu = (
        decoded(tmp_path, LETTERS, scores, device=d, backend="torch") for d in ("cpu", str(gpu))
    )
    assert on_gpu.text == "ab ba" and on_gpu.words == on_host.words
