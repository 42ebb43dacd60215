"""The long-only and the capped minimum-variance portfolio.  Usage: portfolio.py FILE PLOT"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mpiproj


def read_covariance(path):
    """OR-Library's format: n, then n lines of mean and deviation, then lines of i, j and correlation."""
    numbers = np.fromfile(path, sep=" ")
    n = int(numbers[0])
    spread = numbers[1 : 1 + 2 * n].reshape(n, 2)[:, 1]
    pairs = numbers[1 + 2 * n :].reshape(-1, 3)
    i, j = pairs[:, :2].astype(int).T - 1
    correlation = np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = pairs[:, 2]
    return correlation * np.outer(spread, spread)


def minimum_variance(covariance, allowed):
    """With covariance = R.T @ R, the variance of x is the squared distance of R @ x from 0."""
    R = np.linalg.cholesky(covariance).T
    return mpiproj.least_squares(R, np.zeros(len(R)), allowed)


def main(path, plot):
    covariance = read_covariance(path)
    sets = {"long only": mpiproj.Simplex(), "at most 10% an asset": mpiproj.CappedSimplex(upper=0.1)}
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "asset", "ylabel": "share", "title": "Minimum variance"})
    for offset, (name, allowed) in zip((-0.2, 0.2), sets.items(), strict=True):
        x = minimum_variance(covariance, allowed)
        print(f"{name}: variance {x @ covariance @ x:.11e} with {np.count_nonzero(x)} assets")
        axes.bar(np.arange(1, x.size + 1) + offset, x, width=0.4, label=name)
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
