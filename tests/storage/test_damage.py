"""A damaged file gives a result or an InputError, and nothing else."""

import collections
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from running import ROOT, read

from mpiproj import InputError, load_result
from mpiproj.lasso import read_libsvm
from mpiproj.verify import verify

FORMATS = ROOT / "tests" / "formats"


def outcomes(data, reader, count, alphabet=None):
    """How often the reader took and refused copies with a flipped bit, or with a few bytes changed or cut."""
    random, seen = np.random.default_rng(0), collections.Counter()
    used = np.flatnonzero(np.convolve(np.frombuffer(data, np.uint8), np.ones(4), "same"))
    for _ in range(count):
        copy, at = bytearray(data), random.choice(used)
        if alphabet:
            copy[at : at + random.integers(3)] = bytes(
                random.choice(list(alphabet), random.integers(3)).tolist()
            )
        else:
            copy[at] ^= 1 << random.integers(8)
        Path("damaged").write_bytes(copy)
        try:
            reader("damaged")
            seen["taken"] += 1
        except InputError:
            seen["refused"] += 1
    return seen


@pytest.mark.parametrize("name", ["1-sparse", "1-dense", "2-at-most"])
def test_results(name):
    def reader(path):
        verify(str(FORMATS / "input.h5"), path)
        result = load_result(path)
        assert np.isfinite(result.values).all()
        assert all(0 <= index < result.size for index in result.indices)

    assert min(outcomes((FORMATS / f"{name}.h5").read_bytes(), reader, 500).values()) > 50


def test_npy_headers():
    np.save("d.npy", np.asfortranarray(np.arange(1.0, 13).reshape(3, 4)))
    data = Path("d.npy").read_bytes()
    for alphabet in (None, b"-0123456789(),'<>fiucOSV.eTrue"):
        assert outcomes(data, read, 300, alphabet)["refused"] > 50
    for shape in (b"(-3, -4)", b"(-1, 4) ", b"(True,) "):
        Path("d.npy").write_bytes(data.replace(b"(3, 4), }", shape + b"}"))
        with pytest.raises(InputError, match="header is damaged"):
            read("d.npy")


def test_libsvm():
    text = b"+1 qid:3 1:0.5 20:-1e-3 # note\r\n-2.5 0:12345678901234567890 7:1e300\n3\n"
    for alphabet in (None, b" \t\r\n#:,.-+eq09\0\xff"):
        assert min(outcomes(text, read_libsvm, 1000, alphabet).values()) > 100


@pytest.mark.parametrize(
    ("name", "part", "value"),
    [
        ("sparse", "values", [np.nan, 1.0]),
        ("sparse", "values", [[0.6], [0.2]]),
        ("dense", "v", [[np.inf, 0], [0, 0]]),
        ("dense", "v", [0.6, 0, 0.2, 0]),
        ("sparse", "indices", np.uint64([0, 2**63])),
        ("sparse", "shape", [-2, -2]),
        ("sparse", "shape", [2.5, 2]),
        ("sparse", "shape", 4),
        ("sparse", "size", [4, 4]),
        ("sparse", "set", [1, 2]),
    ],
)
def test_parts_that_the_format_rules_out(name, part, value):
    with h5py.File(shutil.copy(FORMATS / f"1-{name}.h5", "v.h5"), "r+") as file:
        holder = file if part in file else file.attrs
        del holder[part]
        holder[part] = value
    with pytest.raises(InputError, match="is damaged"):
        load_result("v.h5")
