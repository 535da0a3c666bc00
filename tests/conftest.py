import gc
import os
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

import segscore
from quick_interpreter import quicken

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
torch.set_num_threads(1)  # on a busy machine, its threads spin for minutes over tiny tensors

# Triton reads this when it is imported, so it cannot wait for a fixture.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# Workers take whole files, in this order and then in the usual one, so none ends on a slow file.
# While one compiles the Numba kernels of training and decoding, the other has no need of them.
FIRST_FILES = [
    "test_real_speech.py", "test_tied_segments_on_speech.py",
    "test_triton_cubins.py", "test_pair_scores.py", "test_triton_search.py",
    "test_triton_segment_scores.py", "test_docs.py", "test_families.py", "test_sweeps.py",
    "test_devices.py", "test_recipe.py", "test_semi_markov.py",
]  # fmt: skip


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))
    # PyTorch and the tests are a million objects, which each full collection would search again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def user_cache(tmp_path_factory):
    """Tests leave no graphs in the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def triton_device():
    """Where Triton kernels run: a GPU if there is one, else the CPU under the interpreter."""
    quicken()
    return torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


@pytest.fixture(scope="session")
def shared():
    """The folder of real corpora and other people's files, beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real corpora in ../shared")
    return folder.resolve()


@pytest.fixture
def tf32():
    """The process asks for fast, inexact products, as many training scripts do."""
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    yield
    matmul.fp32_precision = before


@pytest.fixture
def gpus(tf32):
    """The record of a simulated `cuda:0` and `cuda:1`, whose kernels count as checked."""
    from simulated_gpus import simulated_gpus

    if torch.cuda.is_available():
        pytest.skip("the simulation is for machines without a GPU")
    quicken()
    with simulated_gpus(faults={}) as simulation:
        yield simulation


@pytest.fixture
def gpu(request, tf32):
    """The last real GPU or, if there is none, the simulated `cuda:1`."""
    if not torch.cuda.is_available():
        request.getfixturevalue("gpus")
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture(scope="session")
def demo():
    """The bundled synthetic corpus: train, test, lexicon.txt, commands.gram and commands.arpa."""
    return Path(segscore.__file__).parent / "bundled" / "demo"


@pytest.fixture(scope="session")
def demo_model(demo, tmp_path_factory):
    """The folder of a model of the synthetic corpus, with adapted units. Workers share it."""
    root = tmp_path_factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "demo-model"
    folder.mkdir(exist_ok=True)
    out = folder / "model"
    with FileLock(folder / "lock"):
        if not (out / "metrics.json").exists():
            segscore.train(demo / "train", demo / "lexicon.txt", out=out, rounds=4, perturb=0)
    return out
