"""Each named method by itself, so that the finish cannot hide a broken one."""

import cases
import numpy as np
import oracle
import pytest

from mpiproj import InputError, project, project_file
from mpiproj.kernels import classic as classic_kernels
from mpiproj.parallel import host
from mpiproj.parallel.team import Team
from mpiproj.solve import classic
from mpiproj.solve.classic import Values
from mpiproj.solve.methods import NAMED

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("set_name", ["simplex", "weighted simplex"])
@pytest.mark.parametrize("method", NAMED)
def test_own_estimate(method, set_name):
    for seed, input_name in enumerate(6 * list(cases.INPUTS)):
        n, radius = [1, 2, 3, 9, 64, 300][seed // 7], [0.01, 1, 30][seed % 3]
        d, onto = cases.case(input_name, set_name, n, radius, seed=seed)
        values = Values(d) if onto.weights is None else Values(d / onto.weights, onto.weights**2)
        tau = NAMED[method].estimate(values, radius, Team())
        assert tau == pytest.approx(float(oracle.exact(d, onto)[1]), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("set_name", ["simplex", "weighted ball"])
@pytest.mark.parametrize("method", NAMED)
def test_a_call_runs_the_method_that_it_names_on_its_own_problem(method, set_name, monkeypatch):
    estimates, real = [], NAMED[method]
    spy = real._replace(
        estimate=lambda *arguments: estimates.append(real.estimate(*arguments)) or estimates[-1]
    )
    monkeypatch.setitem(NAMED, method, spy)
    d, onto = cases.case("normal", set_name, 300, 5)
    np.save("d.npy", d)
    project(d, onto, method=method)
    project([d], onto, method=method, axis=1)
    project_file("d.npy", "v.h5", onto, method=method)
    assert estimates == pytest.approx([float(oracle.exact(d, onto)[1])] * 3, rel=1e-12)


def test_the_partial_scan_where_the_printed_one_fails():
    assert NAMED["sort-partial-scan"].estimate(Values(np.array([3.0, 1.0])), 1.0, Team()) == 2


@pytest.mark.parametrize("patience", [0, 4])
def test_selection_with_either_kind_of_pivot(patience):
    random = np.random.default_rng(0)
    for r in (random.random(1003), random.integers(0, 4, 500).astype(float), np.arange(700.0)):
        for k in (0, r.size // 2, r.size - 1):
            assert classic_kernels.select(r.copy(), None, 0, r.size, k, patience) == np.sort(r)[k]


def test_filter_keeps_the_active_entries_and_few_others():
    d = np.random.default_rng(0).random(10**6)
    kept = classic.condat_filtered(Values(d), 1.0).ratios
    assert np.isin(d[project(d) > 0], kept).all()
    assert kept.size == pytest.approx((2.2 * d.size) ** (2 / 3), rel=0.15)


@pytest.mark.parametrize("estimate", [np.nan, -1e9, 0.3, 1e9])
def test_the_finish_mends_any_estimate(estimate, monkeypatch):
    monkeypatch.setitem(NAMED, "bucket", NAMED["bucket"]._replace(estimate=lambda *_: estimate))
    d, onto = cases.case("normal", "weighted simplex", 500, 5)
    oracle.assert_accurate(project(d, onto, method="bucket"), d, onto)


def test_a_method_that_cannot_fit_points_to_auto(monkeypatch):
    d = np.broadcast_to(1.0, 10**12)
    for method in NAMED:
        with pytest.raises(InputError, match=r"GB free; use method 'auto'"):
            project(d, method=method)
    monkeypatch.setattr(host, "free_bytes", lambda: 10**6)
    with pytest.raises(InputError, match="use method 'auto'"):
        project(np.ones((1, 2 * 10**6)), method="sort-scan", axis=1)
