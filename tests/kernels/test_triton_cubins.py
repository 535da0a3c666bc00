import re

import numpy as np
import pytest
import torch

from cubins import assert_fit_for_gpus, compile_launches, recorded_launches
from random_cases import random_graph, random_trajectories
from segscore.kernels.segment_scores import segment_scores
from segscore.kernels.semi_markov import SearchBatch, triton_backend

# Units, states and durations of templates, monophones, triphones and microphonemes.
MODELS = [(6000, 1, 2), (40, 5, 32), (401, 5, 48), (1024, 1, 3)]


@pytest.fixture(scope="module")
def cubins(triton_device):
    with recorded_launches() as launches:
        for sampling in ("frames", "resample"):
            for discrete, reduce in ((False, "max"), (True, "logsum")):
                for batch, (units, states, longest) in enumerate(MODELS, 1):
                    bank = random_trajectories(
                        0, units, states, 39, longest, discrete, sampling=sampling, reduce=reduce
                    )
                    x = torch.zeros(batch, 16 * batch - 15, 39, device=triton_device)
                    segment_scores(x, bank, backend="triton")
        for logsum in (False, True):
            for batch, (units, _, longest) in enumerate(MODELS, 1):
                graphs = [random_graph(batch, 10**batch, 2 * 10**batch, units)] * batch
                problem = SearchBatch(graphs, np.full(batch, 16), longest, logsum, np.inf, 1)
                sweep = triton_backend.Forward(problem, triton_device, torch.float32)
                scores = torch.zeros(batch, 16, longest, units, device=triton_device)
                for start, stop in ((0, 1), (1, 17)):
                    trace = sweep.advance(scores[:, start:stop], start, stop)
                    trace.follow(np.full((batch, 2), -1))
                if batch == 1:  # an item of over 2³¹ scores makes a stride 64 bits wide
                    sweep.advance(scores.as_strided(scores.shape, (2**31, 0, 0, 1)), 0, 16)
    return compile_launches(launches)


def test_scores_and_search_compile_for_a100_and_h100_without_spills(cubins):
    assert_fit_for_gpus(cubins)


def test_new_sizes_need_no_new_compilation(cubins):
    names = [cubin.kernel for cubin in cubins if cubin.architecture == 80]
    # Sampling × emissions; reduction × (D ≤ 2 or more); reduction × stride width; and one.
    variants = {"_terms": 4, "_segments": 4, "run_frames": 4, "follow": 1}
    assert {name: names.count(name) for name in names} == variants


def test_the_compiled_search_keeps_its_barriers_and_memory_order(cubins):
    for cubin in (cubin for cubin in cubins if cubin.kernel == "run_frames"):
        assert re.search(r"\.gpu\.acquire", cubin.ptx) and re.search(r"\.gpu\.release", cubin.ptx)
        assert "bar.sync" in cubin.ptx and "ld.global.nc" not in cubin.ptx
        assert cubin.registers <= 65536 // (128 * triton_backend._PROGRAMS)
