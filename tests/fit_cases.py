"""Seeded least-squares problems, and what a QP solver makes of them."""

import os

import numpy as np
from peers import clarabel
from scipy import sparse

from mpiproj import CappedSimplex, L1Ball, NonNegative, Simplex, project


def seeds(usual):
    return range(int(os.environ.get("MPIPROJ_TEST_SEEDS", usual)))


SETS = {
    "simplex": lambda w: Simplex(),
    "weighted": lambda w: Simplex(3, weights=w * (w > 0.6)),
    "at most": lambda w: Simplex(2, at_most=True),
    "capped at a vertex": lambda w: CappedSimplex(upper=1 / min(w.size, 4)),
    "net short": lambda w: CappedSimplex(-0.4, lower=-w, upper=w[::-1], weights=w),
    "hyperplane": lambda w: CappedSimplex(lower=-np.inf, upper=np.inf),
    "radius 0": lambda w: Simplex(0, weights=w * (w > 1.1)),
    "non-negative": lambda w: NonNegative(),
    "ball": lambda w: L1Ball(1.5, weights=w * (w > 0.6)),
    "wide ball": lambda w: L1Ball(300),
    "ball in a box": lambda w: L1Ball(center=w - 1, lower=-0.5, upper=1),
}


def problem(seed):
    """With dependent, repeated and zero columns, ties, more columns than rows, and condition numbers up to 1e8."""
    random = np.random.default_rng(seed)
    m, k = random.choice([1, 2, 5, 30, 70]), random.choice([1, 2, 4, 12, 40])
    A, kind = random.standard_normal((m, k)), seed % 6
    if kind == 1:
        left, _, right = np.linalg.svd(A, full_matrices=False)
        A = left * np.geomspace(1, 10.0 ** -random.integers(4, 9), min(m, k)) @ right
    elif kind == 2:
        A = A[:, random.integers(0, (k + 1) // 2, k)] * (random.random(k) < 0.8)
    elif kind == 3:
        A = random.integers(-1, 2, (m, k)).astype(float)
    elif kind == 4:
        A = A[:, :2] @ random.random((min(k, 2), k))
    elif kind == 5:
        A *= 10 ** random.uniform(-3, 3, k)
    inside = A @ random.dirichlet(np.ones(k))
    y = np.array(
        [inside, A[:, -1], inside + 0.1 * random.standard_normal(m), random.integers(-3, 4, m), np.zeros(m)]
    )
    w = random.uniform(0.5, 2, k)
    w[0] = 1
    return A, y, w


def _parameter(onto, name, default, size):
    value = getattr(onto, name, None)
    return np.broadcast_to(default if value is None else value, size)


def by_a_qp_solver(A, y, onto, weights=1.0, ridge=0.0, intercept=False):
    """Its variables are x, the residual, the intercept, and the heights: x, or at least abs(x - center)."""
    m, k = A.shape
    x, residual, b, heights = np.split(np.eye(2 * k + m + 1), [k, k + m, k + m + 1])
    is_ball = isinstance(onto, L1Ball)
    center = _parameter(onto, "center", 0, k)
    equal = [(A @ x + b - residual, y)]
    under = [
        (x, _parameter(onto, "upper", np.inf, k)),
        (-x, -_parameter(onto, "lower", -np.inf if is_ball else 0, k)),
    ]
    if not intercept:
        equal.append((b, [0]))
    if is_ball:
        under += [(x - heights, center), (-x - heights, -center)]
    else:
        equal.append((x - heights, np.zeros(k)))
    if not isinstance(onto, NonNegative):
        the_sum = (_parameter(onto, "weights", 1, k)[None] @ heights, [onto.radius])
        (under if is_ball or onto.at_most else equal).append(the_sum)

    rows, limits = (np.concatenate(each) for each in zip(*equal, *under, strict=True))
    is_finite = np.isfinite(limits)
    equations = sum(len(each) for each, _ in equal)
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(is_finite.sum() - equations)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cost = sparse.csc_matrix((residual.T * weights) @ residual + ridge * x.T @ x)
    constraints = sparse.csc_matrix(rows[is_finite])
    solver = clarabel.DefaultSolver(
        cost, np.zeros(x.shape[1]), constraints, limits[is_finite], cones, settings
    )
    return project(np.array(solver.solve().x[:k]), onto)


def objective(A, y, x, weights=1.0, ridge=0.0, intercept=False):
    residual = A @ x - y
    weights = np.broadcast_to(weights, y.shape)
    if intercept:
        residual -= np.average(residual, weights=weights)
    return weights @ np.square(residual) + ridge * x @ x


def assert_no_worse_than_a_qp_solver(A, y, x, onto, **terms):
    ours = objective(A, y, x, **terms)
    theirs = objective(A, y, by_a_qp_solver(A, y, onto, **terms), **terms)
    weights = terms.get("weights", 1.0)
    rounding = 1e-14 * np.linalg.norm(np.sqrt(weights) * (np.abs(A) @ (1 + np.abs(x))))
    size = np.sum(weights * (np.square(y) + np.square(A @ x))) + terms.get("ridge", 0) * x @ x
    assert ours <= (theirs**0.5 + rounding) ** 2 + 1e-12 * size
