import math
import re
from unittest import mock

import numpy as np
import pytest
import torch

from cubins import assert_fit_for_gpus, compile_launches, recorded_launches
from random_cases import random_graph, random_trajectories
from segscore.kernels.segment_scores import segment_scores
from segscore.kernels.semi_markov import ScoreSource, SearchBatch, triton_backend, workspace
from segscore.kernels.semi_markov.forward_backward import triton_backend as sums

# Units, states and durations of templates, monophones, triphones and microphonemes.
MODELS = [(6000, 1, 2), (40, 5, 32), (401, 5, 48), (1024, 1, 3)]
SEARCH = ("run_frames", "finish", "prune", "follow", "gather", "share_out")
SUMS = ("sum_forward", "sum_backward")


def search(batch, units, longest, device):
    """Launch every kernel of the search, with other sizes and settings for each batch."""
    graphs = [random_graph(batch, 10**batch, 2 * 10**batch, units)] * batch
    scores = torch.zeros(batch, 16 * batch - 15, longest, units, device=device)
    source = ScoreSource(lambda a, b: scores[:, a:b], units, device)
    lengths, beam = np.full(batch, scores.shape[1]), 9 if batch % 2 else math.inf
    problem = SearchBatch(graphs, lengths, longest, False, beam, 1, batch - 1, margin=batch)
    done = triton_backend.Search(source, problem, 1)
    done._status.links[:batch] = 1  # nothing ran
    done._within(batch, lengths > 0).shares(1.0)
    recursion = sums.Recursion(scores, graphs, lengths, True, 1)
    recursion.backward(scores, recursion.totals, scores if batch % 2 else None)


@pytest.fixture(scope="module")
def cubins(triton_device):
    lanes = mock.patch.object(workspace, "INTERPRETED_LANES", workspace.LANES)
    with lanes, recorded_launches() as launches:
        for sampling in ("frames", "resample"):
            for discrete, reduce in ((False, "max"), (True, "logsum")):
                for batch, (units, states, longest) in enumerate(MODELS, 1):
                    bank = random_trajectories(
                        0, units, states, 39, longest, discrete, sampling=sampling, reduce=reduce
                    )
                    x = torch.zeros(batch, 16 * batch - 15, 39, device=triton_device)
                    segment_scores(x, bank, backend="triton")
        for batch, (units, _, longest) in enumerate(MODELS, 1):
            search(batch, units, longest, triton_device)
    return compile_launches(launches)


def test_scores_and_search_compile_for_three_generations_without_spills(cubins):
    assert_fit_for_gpus(cubins)


def test_new_sizes_need_no_new_compilation(cubins):
    names = [cubin.kernel for cubin in cubins if cubin.architecture == 80]
    # Sampling × emissions; reduction × (D ≤ 2 or more); and one of each of the rest.
    variants = {"_terms": 4, "_segments": 4} | dict.fromkeys(SEARCH + SUMS, 1)
    assert {name: names.count(name) for name in names} == variants


def test_the_compiled_sums_read_their_own_writes_and_add_no_floats_by_atomics(cubins):
    for cubin in (cubin for cubin in cubins if cubin.kernel in SUMS):
        assert "ld.global.nc" not in cubin.ptx
        assert not re.search(r"\b(atom|red)\.\S*\.f(32|64)", cubin.ptx)


def test_the_compiled_search_reads_its_own_writes_and_fits_twice_on_a_multiprocessor(cubins):
    for cubin in (cubin for cubin in cubins if cubin.kernel in SEARCH):
        assert "ld.global.nc" not in cubin.ptx  # such loads may miss what the launch has written
        # `_cutoff` gives the float just below 0, which flushing would turn into 0.
        assert not re.search(r"\b(setp|sub|add|neg|selp|max)\S*\.ftz", cubin.ptx)
        assert 2 * cubin.registers * 32 * workspace.OPTIONS["num_warps"] <= 65536
