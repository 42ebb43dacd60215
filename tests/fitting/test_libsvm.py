import bz2
import gzip
import json
import lzma
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from mpiproj import InputError
from mpiproj.cli import main
from mpiproj.lasso import pieces, read_libsvm

pytestmark = pytest.mark.quick


def read(data, **options):
    Path("rows").write_bytes(data)
    A, y = read_libsvm("rows", **options)
    return A.toarray().tolist(), y.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_random_files_read_as_in_scikit_learn(seed, monkeypatch):
    monkeypatch.setattr(pieces, "_LONGEST_PIECE", [7, 100, 10**6][seed % 3])
    random = np.random.default_rng(seed)

    def number():
        value = random.standard_normal() * 10.0 ** random.choice([0, 0, 3, -5, 22, -23, 300, -315])
        text = random.choice(["{!r}", "{:.3f}", "{:+.0f}.", "{:.16g}", "{:.4E}", "{:.25e}", "{:.0f}"]).format(
            float(value)
        )
        return text.removeprefix("0") if text.startswith("0.") and len(text) > 2 else text

    rows = [
        [
            number(),
            *["qid:4"] * (seed % 2),
            *(f"{j + seed % 2}:{number()}" for j in np.flatnonzero(random.random(30) < random.random())),
        ]
        for _ in range(40)
    ]
    Path("plain").write_text("".join(" ".join(row) + "\n" for row in rows))
    A, y = load_svmlight_file("plain")
    end, gap = ["\n", "\r\n", "\r", " \t# a: b\n\n"][seed % 4], [" ", "\t", "  "][seed % 3]
    text = end.join(gap.join([*row[:2], *random.permutation(row[2:])]) for row in rows).encode()
    pack = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: b"\xef\xbb\xbf# title\n" + data][
        seed % 5
    ]
    assert read(pack(text)) == (A.toarray().tolist(), y.tolist())


def test_the_first_index():
    assert read(b"1 2:5") == ([[0, 5]], [1])
    assert read(b"1 2:5", zero_based=True) == ([[0, 0, 5]], [1])
    assert read(b"1 2:5\n2\n3 0:0") == ([[0, 0, 5], [0, 0, 0], [0, 0, 0]], [1, 2, 3])
    with pytest.raises(InputError, match="line 2: there is an index 0"):
        read(b"1 2:5\n3 0:1", zero_based=False)


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"1 3:1 2:1 3:2", "index 3 is repeated"),
        (b"1 3:1 3:1", "index 3 is repeated"),
        (b"1,2 3:1", "several labels"),
        (b"1 2 3:1", "several labels"),
        (b" 3:1", "no label"),
        (b"yes 3:1", "label 'yes'"),
        (b"nan 3:1", "label 'nan'"),
        (b"1 3:1e999", "too large"),
        (b"1 99999999999999999999999:1", "limit of 2,000,000,000"),
        *[
            (b"1 1:1 " + token, "is not index:value")
            for token in b"3: :1 -3:1 3.0:1 3:1,5 3:1e 3:. 3:1:2 3:inf 7 qid:x q 3:\xff".split()
        ],
    ],
)
def test_an_error_gives_its_line(line, cause, end, monkeypatch):
    monkeypatch.setattr(pieces, "_LONGEST_PIECE", 11)
    with pytest.raises(InputError, match=f"rows, line 5: .*{cause}"):
        read(end.join([b"# title", b"1 1:1", b"", b"1 2:1 1:1", line, b"also bad"]))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"# nothing\n", "0 rows"),
        ("1 1:1".encode("utf-16"), "UTF-16"),
        (gzip.compress(b"1 1:1\n" * 99, mtime=0)[:-9], "cannot read"),
    ],
)
def test_unreadable_files(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


@pytest.mark.slow
def test_public_files_that_must_be_refused(public_data):
    for name, cause in (("tfranking_test.txt", "is repeated"), ("svmlight_multilabel.txt", "several labels")):
        with pytest.raises(InputError, match=rf"line \d+: .*{cause}"):
            read_libsvm(public_data / "libsvm" / name)


def test_a_test_file_that_lacks_the_last_feature():
    assert read(b"1 2:5", n_features=3) == ([[0, 5, 0]], [1])
    for count in (1, 0, 2.5, 2**40):
        with pytest.raises(InputError, match="n_features"):
            read(b"1 2:5", n_features=count)


@pytest.mark.parametrize(
    ("rows", "flags", "right", "error", "shift"),
    [
        ("0 0:1 1:1\n0 2:1\n", [], [1, 2], 2.5, 0),
        ("0 0:1 1:1\n0 2:1\n", ["--zero-based"], [3, 0], 4.5, 1),
        ("0 1:1 9:5\n", ["--one-based"], [1], 1, 0),
        ("2:1 1:1\nqid:3 2:1\n 0:4\n", [], [3, 2, 0], None, 0),
        ("1:1\n5 2:1\n", [], [1, 2], 9, 0),
    ],
)
def test_predict_takes_the_same_index_as_the_same_feature(rows, flags, right, error, shift, capsys):
    Path("train").write_text("1 1:1\n2 2:1\n")
    Path("test").write_text(rows)
    assert main(["lasso", "train", "model.h5", "--radius", "9", "-q"]) == 0
    assert main(["predict", "model.h5", "test", "out", "--json", *flags]) == 0
    done = json.loads(capsys.readouterr().out)
    assert (done["mean_squared_error"], done["index_shift"]) == (pytest.approx(error), shift)
    assert np.loadtxt("out", ndmin=1) == pytest.approx(right)
    assert main(["predict", "model.h5", "test", "out", "--force", *flags]) == 0
    assert ("shifts the indices" in capsys.readouterr().out) == bool(shift)
