"""Write the samples in this folder. All are generated, from a fixed seed."""

from pathlib import Path

import h5py
import numpy as np

HERE = Path(__file__).parent
random = np.random.default_rng(0)


def write_lines(name, rows):
    (HERE / name).write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def sample():
    """10,000 normal values in /d, and weights for them in /w."""
    with h5py.File(HERE / "sample.h5", "w") as file:
        file["d"] = random.standard_normal(10_000)
        file["w"] = random.uniform(0.5, 2, 10_000).astype(np.float32)


def portfolio(n=20):
    """Assets that share three factors, in OR-Library's format."""
    loadings = np.c_[random.uniform(0.4, 1.2, n), 0.4 * random.standard_normal((n, 2))]
    covariance = 1e-3 * (loadings @ loadings.T + np.diag(random.uniform(0.2, 1.5, n)))
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    assets = [(f"{0.1 * s * random.random():.6f}", f"{s:.6f}") for s in spread]
    pairs = [(i + 1, j + 1, f"{correlation[i, j]:.6f}") for i in range(n) for j in range(i, n)]
    write_lines("portfolio.txt", [(n,), *assets, *pairs])


def code(size=17):
    """An array LDPC code of 3 x 6 shifted identities, less two bits so that its checks differ in length."""
    shifted = [[np.roll(np.eye(size, dtype=int), i * j, axis=1) for j in range(6)] for i in range(3)]
    checks = np.block(shifted)[:, :-2]
    columns, rows = ([np.flatnonzero(line) + 1 for line in lines] for lines in (checks.T, checks))
    lengths = [list(map(len, lines)) for lines in (columns, rows)]
    write_lines("code.alist", [checks.shape[::-1], map(max, lengths), *lengths, *columns, *rows])


def regression(width=40):
    """LIBSVM rows whose label is 3 plus a sum over five of the features, plus noise."""
    x = np.zeros(width)
    x[[2, 7, 11, 23, 39]] = 2, -1.5, 1, 0.5, -1
    for name, height in (("train.libsvm", 200), ("test.libsvm", 50)):
        rows = (random.standard_normal((height, width)) * (random.random((height, width)) < 0.25)).round(2)
        labels = (3 + rows @ x + 0.1 * random.standard_normal(height)).round(3)
        pairs = ([f"{j + 1}:{row[j]}" for j in np.flatnonzero(row)] for row in rows)
        write_lines(name, [(label, *row) for label, row in zip(labels, pairs, strict=True)])


if __name__ == "__main__":
    sample()
    portfolio()
    code()
    regression()
