import numpy as np

from segscore.distance.acoustic import write_acoustic_matrix
from segscore.lexicons.lexicon import Lexicon, Pronunciation


def test_a_mean_is_over_the_recordings_that_fit_and_homophones_are_at_zero(tmp_path):
    said = {
        "read": ["id", "ed"],
        "red": ["ed"],
        "rid": ["Id"],
        "ready": ["edi"],
        "readily": ["edili"],
    }
    lexicon = Lexicon({w: tuple(Pronunciation(tuple(p)) for p in ways) for w, ways in said.items()})
    scores = np.float32([[-10, -30, -8, -17, -np.inf], [-20, -40, -30, -np.inf, -np.inf]])
    path = tmp_path / "matrix.npy"
    counts = write_acoustic_matrix(path, lexicon, np.array([0, 2]), [(0, row) for row in scores])
    assert counts.tolist() == [2, 0]
    assert np.load(path)[0].tolist() == [0, 0, 4, 7, np.inf]
