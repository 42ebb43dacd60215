"""The paper's experiments in one process, all on U[0, 1] at radius 1: E7 to E10."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import in_turns, require_right
from mpiproj.bench.setting import Plot, Setting, Table
from mpiproj.files.generate import draw
from mpiproj.kernels import classic as classic_kernels
from mpiproj.kernels import sorting as sorting_kernels
from mpiproj.parallel.team import Team
from mpiproj.projection import project_sparse, threshold
from mpiproj.solve import classic
from mpiproj.solve.classic import Values
from mpiproj.solve.methods import NAMED

_BLOCKS = 8


def _against(
    title: str, count: Callable[[NDArray], int], law: str, formula: Callable[[int], float], setting: Setting
) -> Table:
    rows, worst = [], 0.0
    for tenths in range(1, 11):
        setting.tell(title, tenths - 1, 10)
        n = max(setting.n(10**7) * tenths // 10, 1)
        mean = float(np.mean([count(draw("uniform", n, seed=10 * tenths + trial)) for trial in range(10)]))
        rows += [
            {"n": n, "series": "measured", "entries": mean},
            {"n": n, "series": law, "entries": formula(n)},
        ]
        worst = max(worst, abs(mean / formula(n) - 1))
    note = f"Means of 10 trials; the furthest is {worst:.1%} from {law}."
    return Table(title, rows, (note,), (Plot("n", "entries", "series"),))


def active_count(setting: Setting) -> Table:
    """the number of active entries, beside sqrt(2n)"""
    return _against(
        "E7: active entries",
        lambda d: project_sparse(d).values.size,
        "sqrt(2n)",
        lambda n: (2 * n) ** 0.5,
        setting,
    )


def filter_output(setting: Setting) -> Table:
    """the number that Filter keeps, beside (2.2n)^(2/3)"""
    kept = lambda d: classic.condat_filtered(Values(d), 1.0).r.size  # noqa: E731
    return _against(
        "E8: entries kept by Filter", kept, "(2.2n)^(2/3)", lambda n: (2.2 * n) ** (2 / 3), setting
    )


def michelot_passes(setting: Setting) -> Table:
    """the candidates left after each pass of Michelot's method, beside n / 2^j"""
    n, left = setting.n(10**6), np.zeros((100, 14))
    for trial, sizes in enumerate(left):
        setting.tell("E9", trial, len(left))
        r, size = draw("uniform", n, seed=trial), n
        for j in range(sizes.size):
            sizes[j] = size = classic_kernels.michelot_pass(r, None, size, 1.0)[1]
    rows = [
        {"pass": j, "series": series, "candidates": value}
        for j, mean in enumerate(left.mean(axis=0).tolist(), 1)
        for series, value in (("measured", mean), ("n / 2^j", n / 2**j))
    ]
    note = "Means of 100 trials. Halving ends at the active set, of about sqrt(2n) entries."
    return Table(
        f"E9: Michelot's passes, n = {n:,}", rows, (note,), (Plot("pass", "candidates", "series", log="y"),)
    )


def _by_blocks(method: str, d: NDArray) -> float:
    """A parallel scheme's whole work, done by one core."""
    blocks = [Values(block) for block in np.array_split(d, _BLOCKS)]
    if method == "michelot":
        return classic.michelot(
            Values(np.concatenate([classic.pivot_survivors(classic.michelot, b, 1.0).r for b in blocks])), 1.0
        )
    if method == "condat":
        return classic.condat_finish(
            Values(np.concatenate([classic.condat_survivors(block, 1.0).r for block in blocks])), 1.0
        )
    r = -np.sort(np.concatenate([np.sort(-block.r) for block in blocks]), kind="stable")
    if method == "sort-scan":
        return sorting_kernels.full_scan(r, None, 0.0, 0.0, 1.0)[1]
    return sorting_kernels.partial_scan(r, None, 0.0, 0.0, 1.0, np.empty(r.size))[1]


def one_core(setting: Setting) -> Table:
    """each parallel scheme beside its serial method, on one core"""
    d, rows = draw("uniform", setting.n()), []
    for k, method in enumerate(("sort-scan", "sort-partial-scan", "michelot", "condat")):
        setting.tell("E10", k, 4)
        serial = functools.partial(NAMED[method].estimate, Values(d), 1.0, Team())
        times, taus = in_turns(
            [serial, functools.partial(_by_blocks, method, d)], max(setting.repeats // 2, 1)
        )
        require_right(np.allclose(taus, threshold(d), rtol=0, atol=1e-9), method)
        rows.append(
            {
                "method": method,
                "serial seconds": times[0],
                "parallel seconds": times[1],
                "ratio": times[1] / times[0],
            }
        )
    note = f"The parallel scheme takes {_BLOCKS} blocks in turn. Neither side has the finish."
    return Table(f"E10: everything on one core, n = {d.size:,}", rows, (note,))
