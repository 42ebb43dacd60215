"""Sums that may fall short of the radius. `cases` also puts these sets through the tests of all sets."""

import dataclasses

import cases
import h5py
import numpy as np
import oracle
import pytest
from running import save

from mpiproj import (
    METHODS,
    CappedSimplex,
    InputError,
    Simplex,
    project,
    project_file,
    project_sparse,
    threshold,
)
from mpiproj.verify import verify

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("onto", "d", "right", "tau"),
    [
        (Simplex(at_most=True), [0.25, -0.9], [0.25, 0], 0),
        (Simplex(at_most=True), [1.0, 0.5, -3], [0.75, 0.25, 0], 0.25),
        (Simplex(at_most=True), [-np.inf, -np.inf], [0, 0], 0),
        (Simplex(0, at_most=True), [-1.0, -2], [0, 0], 0),
        (Simplex(weights=[0, 0], at_most=True), [5.0, -1], [5, 0], 0),
        (Simplex(weights=[1, 2], at_most=True), [1.0, 1], [0.6, 0.2], 0.4),
        (CappedSimplex(upper=0.2, at_most=True), [5.0, 7, -1], [0.2, 0.2, 0], 0),
        (CappedSimplex(upper=0.5, at_most=True), [5.0, 7, -1], [0.5, 0.5, 0], 0),
        (CappedSimplex(upper=0.5, at_most=True), [5, 0.75, 0.5], [0.5, 0.375, 0.125], 0.375),
        (CappedSimplex(upper=np.inf, lower=-np.inf, at_most=True), [-5.0, 2], [-5, 2], 0),
    ],
)
def test_known_results(onto, d, right, tau, route):
    for method in METHODS[: 1 if isinstance(onto, CappedSimplex) else None]:
        for form in (list, np.array):
            assert project(form(d), onto, method=method).tolist() == pytest.approx(right, abs=1e-15)
            assert threshold(form(d), onto, method=method) == pytest.approx(tau, rel=1e-15, abs=0)
        assert project([d, d], onto, axis=1, method=method)[1].tolist() == pytest.approx(right, abs=1e-15)
        assert project_sparse(d, onto, method=method).to_dense().tolist() == pytest.approx(right, abs=1e-15)
    assert onto.contains(right)


@pytest.mark.parametrize("set_name", ["simplex", "weighted simplex", "capped", "knapsack"])
def test_radii_about_the_point_where_the_sum_starts_to_bind(set_name, route):
    d, onto = cases.case("normal", set_name, 150, 40)
    onto = dataclasses.replace(onto, at_most=True)
    w = 1 if onto.weights is None else onto.weights
    clipped = np.clip(d, np.maximum(getattr(onto, "lower", 0), -0.01), getattr(onto, "upper", None))
    d = np.where(d < 0, clipped, d)
    for factor in (0.5, 1 - 1e-12, 1, 1 + 1e-12, 2):
        sized = dataclasses.replace(onto, radius=factor * (w * clipped).sum())
        oracle.assert_accurate(project(d, sized), d, sized)
        assert factor == 1 or (threshold(d, sized) == 0) == (factor > 1)


def test_bad_input():
    with pytest.raises(InputError, match="at_most must be True or False"):
        project(np.ones(2), Simplex(at_most="no"))
    with pytest.raises(InputError, match=r"lower bounds already sum to 1\.2"):
        project([1, 2], CappedSimplex(upper=2, lower=0.6, at_most=True))
    assert not Simplex(at_most=True).contains([0.6, 0.6])
    assert not Simplex(at_most=True).contains([0.5, -0.1])


def test_only_its_files_have_version_2_and_verify_reads_the_switch():
    save("d.h5", d=[0.25, -0.9])
    for at_most in (False, True):
        assert project_file("d.h5", "v.h5", Simplex(at_most=at_most)).at_most == at_most
        with h5py.File("v.h5") as file:
            assert (file.attrs["format_version"], "at_most" in file.attrs) == (1 + at_most, at_most)
        assert verify("d.h5", "v.h5").ok
    with h5py.File("v.h5", "r+") as file:
        del file.attrs["at_most"]
    assert "not the radius" in verify("d.h5", "v.h5").problem
    project_file("d.h5", "v.h5")
    with h5py.File("v.h5", "r+") as file:
        file.attrs["at_most"] = True
    assert verify("d.h5", "v.h5").problem == "tau is negative"
