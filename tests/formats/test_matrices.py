import io
import struct

import numpy as np
import pytest

from segscore.errors import InputError
from segscore.formats.matrices import read_features
from segscore.records.utterances import Utterance

MATRIX = np.arange(12.0).reshape(4, 3)


def npy(array, version=None):
    np.lib.format.write_array(buffer := io.BytesIO(), array, version)
    return buffer.getvalue()


def binary(token, dtype, rows=4):
    return b"\0B" + token + struct.pack("<bibi", 4, rows, 4, 3) + MATRIX.astype(dtype).tobytes()


def compressed(token, extent, body):
    return b"\0B" + token + struct.pack("<ffii", 0, extent, 4, 3) + body


# Each column's percentiles are its four values, which the bytes 0, 64, 192 and 255 stand for.
PERCENTILES = MATRIX.T.astype("<u2").tobytes() + bytes([0, 64, 192, 255] * 3)
STORED = {
    "npy": npy(MATRIX),
    "npy, version 2": npy(MATRIX, (2, 0)),
    "npy, fortran order": npy(np.asfortranarray(MATRIX)),
    "npy, big-endian halves": npy(MATRIX.astype(">f2")),
    "npy, integers": npy(MATRIX.astype(np.int16)),
    "npy, batch of one": npy(MATRIX[None]),
    "floats": binary(b"FM ", "<f4"),
    "doubles": binary(b"DM ", "<f8"),
    "percentiles": compressed(b"CM ", 65535, PERCENTILES),
    "two bytes": compressed(b"CM2 ", 65535, MATRIX.astype("<u2").tobytes()),
    "one byte": compressed(b"CM3 ", 255, MATRIX.astype("u1").tobytes()),
    "text": b" [\n 0 1 2\n 3 4 5\r\n 6 7 8\n 9 10 1.1e1 ]\n",
}


@pytest.fixture
def read(tmp_path):
    def features(content, ranges=""):
        (tmp_path / "feats.ark").write_bytes(b"utt " + content)
        return read_features(Utterance("u", f"{tmp_path}/feats.ark:4{ranges}", kind="matrix"))

    return features


@pytest.mark.parametrize("form", STORED)
def test_matrix_stored_any_way_gives_the_same_features(read, form):
    features = read(STORED[form])
    assert features.dtype == np.float32 and features.flags.c_contiguous
    assert np.array_equal(features, MATRIX)
    with pytest.raises(InputError, match="cut short"):
        read(STORED[form][:-3])


def test_kaldi_ranges_include_both_ends(read):
    assert np.array_equal(read(STORED["floats"], "[1:2]"), MATRIX[1:3])
    assert np.array_equal(read(STORED["floats"], "[2:5,0:1]"), MATRIX[2:, :2])
    with pytest.raises(InputError, match="does not fit"):
        read(STORED["floats"], "[0:1,2:3]")


REFUSED = {
    "pickles are never loaded": npy(np.array([{}])),
    r"\[frames, features\], not \[12\]": npy(MATRIX.ravel()),
    "is empty": npy(MATRIX[:0]),
    "frame 2 has a NaN": npy(np.where(MATRIX == 7, np.nan, MATRIX)),
    "frame 0 has a NaN or infinite": npy(MATRIX * 1e200),
    "header is damaged": binary(b"FM ", "<f4", rows=2**31 - 1),
    "the .npy header is damaged": b"\x93NUMPY\2\0\xff\xff\xff\xff{}",
    "is not a matrix": b"\0BFV \4\0\0\0\0",
    "row 1 has 1 numbers, not 2": b"[ 1 2\n3 ]",
    "no .npy array or Kaldi matrix": b"words",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_unusable_features_are_refused_with_their_cause(read, cause):
    with pytest.raises(InputError, match=f"feats.ark:4: .*{cause}"):
        read(REFUSED[cause])
