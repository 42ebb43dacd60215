"""LP decoding of an LDPC code by ADMM.  Usage: ldpc.py ALIST PLOT FRAMES DECIBELS..."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import mpiproj


def read_checks(path):
    """From an alist file: the number of bits, and each check's bits as a row padded with -1."""
    lines = [list(map(int, line.split())) for line in Path(path).read_text().splitlines() if line.strip()]
    n, m = lines[0]
    longest = lines[1][1]
    checks = lines[4 + n : 4 + n + m]
    padded = np.array([check + [0] * (longest - len(check)) for check in checks])
    return n, padded - 1  # the file counts bits from 1


def decode(costs, checks, mu=3.0, steps=200, tolerance=1e-5):
    """Minimise costs . x with each check's bits in the parity polytope, for all frames at once."""
    used = checks >= 0
    slots = np.flatnonzero(used)
    to_bits = sparse.csr_array(
        (np.ones(slots.size), (slots, checks[used])), shape=(checks.size, costs.shape[1])
    )
    degrees = to_bits.sum(axis=0)
    x = np.empty_like(costs)
    frames = np.arange(len(costs))  # those that are not yet decoded
    z = np.tile(0.5 * used, (len(costs), 1, 1))
    u = np.zeros_like(z)
    for _ in range(steps):
        x[frames] = np.clip(((z - u).reshape(frames.size, -1) @ to_bits - costs[frames] / mu) / degrees, 0, 1)
        copies = x[frames][:, checks] * used
        # One call projects every check of every frame. -inf pads the short checks.
        new = mpiproj.project(np.where(used, copies + u, -np.inf), mpiproj.ParityPolytope(), axis=2)
        disagreement = np.linalg.norm(copies - new, axis=(1, 2))
        change = np.linalg.norm(z - new, axis=(1, 2))
        going = np.maximum(disagreement, change) >= tolerance
        frames = frames[going]
        z = new[going]
        u = (u + copies - new)[going]
        if not frames.size:
            break
    return x


def main(path, plot, frames, *decibels):
    n, checks = read_checks(path)
    frames = int(frames)
    decibels = [float(level) for level in decibels]
    decoded = []
    undecoded = []
    for level in decibels:  # the word of zeros, sent as +1 through Gaussian noise
        sigma = 10 ** (-level / 20)
        costs = 2 * (1 + sigma * np.random.default_rng(0).standard_normal((frames, n))) / sigma**2
        failures = int((decode(costs, checks) > 0.5).any(axis=1).sum())
        print(f"{level:g} dB: {failures} of {frames} frames fail")
        decoded.append(failures / frames or np.nan)
        undecoded.append((costs < 0).any(axis=1).mean())
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots(
        subplot_kw={"xlabel": "signal to noise, dB", "ylabel": "share of frames that fail"}
    )
    axes.semilogy(decibels, undecoded, "s--", label="no decoding")
    axes.semilogy(decibels, decoded, "o-", label="LP decoding")
    axes.set_title(f"{n} bits, {len(checks)} checks")
    axes.legend()
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
