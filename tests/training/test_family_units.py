"""What makes each family the model of its paper."""

import itertools

import numpy as np
import pytest
import torch

import invented_speech as speech
import segscore
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.training.clustering import k_means
from segscore.training.durations import fit_bounds
from segscore.training.families import word_spans
from segscore.training.families.exemplars import count_least_frames
from segscore.training.families.templates import ITAKURA

WORDS = list(speech.SPELLINGS)
QUICK = {"rounds": 4, "deltas": 0, "threads": 1}


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return speech.corpus(tmp_path_factory.mktemp("invented") / "train", WORDS * 12)[0]


def lasting(model):
    """The durations that each unit may have, by name."""
    allowed = (np.flatnonzero(row.isfinite()) + 1 for row in model.acoustics.durations)
    return {name: row.tolist() for name, row in zip(model.unit_names, allowed, strict=True)}


def itakura_by_enumeration(scores):
    """The best warp of `scores` [T, N] from the first state to the last."""
    best, (frames, states) = -np.inf, scores.shape
    for steps in itertools.product(range(3), repeat=frames - 1):
        if sum(steps) == states - 1 and (0, 0) not in itertools.pairwise(steps):
            best = max(best, scores[np.arange(frames), np.cumsum([0, *steps])].sum())
    return best


@pytest.mark.parametrize("states", [1, 2, 3, 4, 7])
def test_a_template_warps_under_itakuras_constraints(states):
    random = np.random.default_rng(states)
    means = torch.tensor(random.normal(size=(states, 1, 2)), dtype=torch.float32)
    bank = Trajectories(
        Gaussians(means, torch.ones_like(means)),
        torch.ones(states, dtype=torch.long),
        torch.zeros(states),
        torch.zeros(states, ITAKURA.longest),
    )
    graph = segscore.Graph.from_arcs(ITAKURA.topology(range(states)), {1: 0.0})
    for frames in range(1, 10):
        x = torch.tensor(random.normal(size=(frames, 2)), dtype=torch.float32)
        expected = itakura_by_enumeration(
            -(torch.cdist(x, means[:, 0]).numpy() ** 2) / 2 - np.log(2 * np.pi)
        )
        found = segscore.semi_markov_search(segscore.segment_scores(x[None], bank), graph)
        assert float(found.scores[0]) == pytest.approx(expected, abs=1e-3)
        least = count_least_frames(states, ITAKURA.pace)
        assert np.isfinite(expected) == (least <= frames <= 2 * states)


@pytest.mark.parametrize("family", ["word", "microphoneme"])
def test_a_very_fast_example_still_has_a_variant_that_fits(family, tmp_path):
    random = np.random.default_rng(0)
    spoken = [("sulu", speech.speak(["sulu"], random, frames=(14, 16))[0]) for _ in range(8)]
    spoken.append(("sulu", speech.speak(["sulu"], random, frames=(3, 4), pause=(1, 2))[0]))
    corpus = speech.write_corpus(tmp_path / "train", spoken)
    model = segscore.train(corpus, speech.lexicon(), family=family, variants=1, **QUICK)
    assert segscore.align(model, corpus).metrics["failed"] == 0


@pytest.mark.parametrize("family", ["word", "microphoneme"])
def test_a_lexicon_neither_limits_whole_words_nor_respells_them(family, corpus):
    model = segscore.train(corpus, speech.lexicon({"bad": "b a d"}), family=family, **QUICK)
    assert set(model.lexicon.entries) == set(WORDS)
    fitted, missing = model.fit_lexicon(speech.lexicon({"SULU": "s u l u", "lid": "l i d"}))
    assert fitted.entries == {"SULU": model.lexicon.entries["sulu"]}
    assert list(missing) == ["lid"]


def test_too_many_whole_words_are_refused(corpus, monkeypatch):
    monkeypatch.setattr(word_spans, "MOST_WORDS", 4)
    with pytest.raises(segscore.InputError, match=r"at most 4 whole words.*have 5"):
        segscore.train(corpus, family="word", **QUICK)


@pytest.mark.parametrize(
    "keys",
    [{"family": "discrete"}, {"family": "diphone"}, {"family": "microphoneme", "diphones": True}],
)
def test_sub_word_families_say_new_words(keys, corpus, tmp_path):
    model = segscore.train(corpus, speech.lexicon(), **keys, **QUICK)
    new = {"lid": "l i d", "lad": "l a d", "bus": "b u s", "sub": "s u b", "us": "u s"}
    test, _ = speech.corpus(tmp_path / "test", list(new) * 3, spellings=new)
    run = segscore.decode(model, test, lexicon=speech.lexicon(new), isolated=True)
    assert run.metrics["top_1"] == 1


def test_words_share_an_alphabet_of_steady_units_with_bounds(corpus):
    model = segscore.train(corpus, family="microphoneme", alphabet=12, **QUICK)
    assert 7 <= len(model.phones) <= 12
    assert model.acoustics.emissions.shape[1] == 1
    assert set(model.acoustics.durations.unique().tolist()) == {0, -np.inf}
    assert all(row == list(range(row[0], row[-1] + 1)) for row in lasting(model).values())
    used = {w: {p for v in ways for p in v.phones} for w, ways in model.lexicon.entries.items()}
    assert len(used["bad"] & used["dab"]) > len(used["bad"] & used["sulu"])
    assert max(map(len, model.lexicon.entries.values())) > 1


def test_discrete_tables_are_distributions_over_the_codebook(corpus):
    keys = {"family": "discrete", "alphabet": 16, "states": 1}
    model = segscore.train(corpus, speech.lexicon(), **keys, **QUICK)
    tables = model.acoustics.emissions
    assert tables.log_probs.shape == (len(model.unit_names), 1, 16)
    assert tables.log_probs.exp().sum(2).numpy() == pytest.approx(1, abs=1e-5)
    assert len(set(tables.log_probs[2:, 0].argmax(1).tolist())) == len(model.phones)
    with pytest.raises(segscore.InputError, match="needs Gaussian units"):
        segscore.decode(model, corpus, isolated=True, adapt=True)


def test_only_the_steady_part_of_a_diphone_model_stretches(corpus, tmp_path):
    model = segscore.train(corpus, speech.lexicon(), family="diphone", transition=4, **QUICK)
    durations = lasting(model)
    assert all(row == [2] for name, row in durations.items() if "(" in name)
    assert all(len(durations[phone]) > 1 for phone in model.phones)
    slow, _ = speech.corpus(tmp_path / "slow", ["bad"], frames=(16, 17))
    (result,) = segscore.align(model, slow).results()
    names = [name for name, _ in itertools.groupby(unit.symbol for unit in result.units)]
    assert names == ["(#)b", "b", "b(a)", "(b)a", "a", "a(d)", "(a)d", "d", "d(#)"]
    assert [phone.duration for phone in result.phones] == pytest.approx([0.16] * 3, abs=0.021)


def test_what_training_never_saw_is_composed_from_its_neighbours(corpus):
    model = segscore.train(corpus, speech.lexicon(), family="diphone", triphones="l, a", **QUICK)

    def spelt(phones):
        units = (arc[2] for step in model.context.steps(phones) for arc in step.network)
        return " ".join(model.unit_names[unit] for unit in dict.fromkeys(units))

    assert spelt("bu") == "(#)b b b(*) (*)u u u(#)"
    assert spelt("ulu") == "(*)u u u(l) (u)l(u) (l)u u(#)"
    assert spelt("uli") == "(*)u u u(l) (u)l l l(i) (l)i i i(#)"
    assert lasting(model)["(u)l(u)"] in ([7], [8], [9], [10])
    # Every l of the corpus is in a three-phone transition, yet its steady part is learnt too.
    body = model.acoustics.select(torch.tensor([model.unit_names.index("l")]))
    assert body.emissions.means[0, 0, "_abdilsu".index("l")] > 2


def test_a_triphone_that_is_no_phone_is_refused(corpus):
    with pytest.raises(segscore.InputError, match="the lexicon has no phone r"):
        segscore.train(corpus, speech.lexicon(), family="diphone", triphones="l r", **QUICK)


def test_bounds_leave_out_the_rarest_lengths_of_common_units_only():
    counts = np.zeros((4, 10))
    counts[2, :7], counts[3, 4] = [1, 0, 300, 400, 300, 0, 1], 1
    allowed = np.isfinite(fit_bounds(counts, 0.01, 0.01))
    assert (np.flatnonzero(allowed[2]) + 1).tolist() == [3, 4, 5]
    assert allowed[3].all()


def test_k_means_finds_the_weighted_means_of_separate_clusters():
    random = np.random.default_rng(0)
    truth, weights = np.arange(300) % 3, random.uniform(0.1, 2, 300)
    points = 30 * np.eye(3)[truth] + random.normal(size=(300, 3))
    centres, labels = k_means(points, 3, random, weights)
    for cluster in range(3):
        own = truth == cluster
        assert centres[labels[own]] == pytest.approx(
            np.tile(np.average(points[own], 0, weights[own]), (100, 1)), abs=1e-4
        )


def test_k_means_makes_no_more_clusters_than_there_are_distinct_points():
    points = np.tile(np.random.default_rng(0).normal(size=(3, 39)), (20, 1))
    centres, labels = k_means(points, 10, np.random.default_rng(0))
    assert len(centres) == 3
    assert centres[labels] == pytest.approx(points, abs=1e-5)
