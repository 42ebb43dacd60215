"""The choice of route, and what all routes take from a set's description."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    ParityPolytope,
    Simplex,
    project,
    project_sparse,
    threshold,
)
from mpiproj.errors import NotConvergedError
from mpiproj.sets import SETS, make_set, options_of
from mpiproj.sets.base import describe
from mpiproj.solve import bounded, plan, reduction, routes
from mpiproj.solve.problem import Check, Threshold
from mpiproj.solve.routes import SHORT, Route, choose_route

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("onto", "facts", "options", "route"),
    [
        (Simplex(), ("condat", 10, False), {}, Route.NAMED),
        (Simplex(), ("auto", SHORT + 1, True), {}, Route.SEARCH),
        (Simplex(), ("auto", 10**6, False), {}, Route.KERNEL),
        (Simplex(), ("auto", 10**6, False), {"copies": True}, Route.SEARCH),
        (Simplex(), ("auto", 10**7, False), {}, Route.SEARCH),
        (L1Ball(), ("auto", 128, False), {"batched": True}, Route.LANES),
        (L1Ball(), ("auto", 129, False), {"batched": True}, Route.KERNEL),
        (L1Ball(center=1), ("auto", 8, False), {"batched": True}, Route.LANES),
        (ParityPolytope(), ("auto", 8, False), {"batched": True}, Route.LANES),
        (Simplex(), ("auto", SHORT, True), {}, Route.KERNEL),
    ],
)
def test_the_table_of_routes(onto, facts, options, route):
    assert choose_route(describe(onto), *facts, **options) is route


@pytest.mark.parametrize("name", SETS)
def test_a_set_describes_itself_by_its_name_in_the_table(name):
    assert (
        describe(make_set(name, {key: 1.0 for key, needed in options_of(name).items() if needed})).name
        == name
    )


def test_a_subclass_inherits_no_fast_path(route):
    class Positive(L1Ball):
        def _describe(self):
            return super()._describe()._replace(magnitudes=False)

    for d in ([0.25, -1.0], np.array([0.25, -1.0])):
        assert project(d, Positive()).tolist() == [0.25, 0]


@pytest.mark.parametrize("per_entry", [{"lower": 0.1}, {"lower": 0.0, "upper": 0.6}, {"middle": 1.0}])
def test_a_description_that_the_solver_cannot_honour_is_refused(per_entry):
    class Other(L1Ball):
        def _describe(self):
            return super()._describe()._replace(per_entry=per_entry)

    with pytest.raises(NotImplementedError, match="shared solver"):
        project(np.ones(3), Other())


def test_a_set_that_is_used_again_sees_new_lengths_and_changed_arrays():
    w, upper = np.ones(2), [1.0, 1.0]
    weighted, capped, plain = Simplex(weights=w), CappedSimplex(upper=upper), CappedSimplex(upper=0.5)
    for onto in (weighted, capped, plain):
        assert project(np.ones(2), onto).tolist() == [0.5, 0.5]
    w[1], upper[0] = 2, 0.25
    assert project(np.ones(2), weighted) == pytest.approx([0.6, 0.2])
    assert project(np.ones(2), capped).tolist() == [0.25, 0.75]
    assert project(np.ones(4), plain).tolist() == [0.25] * 4
    with pytest.raises(InputError, match="one value for each"):
        project(np.ones(3), weighted)


@pytest.mark.parametrize(
    "call",
    [lambda d: project(d, out=d), lambda d: threshold(d[::-1]), lambda d: project_sparse(d[::-1])],
    ids=["out", "view", "sparse of a view"],
)
def test_a_long_call_that_returns_no_new_dense_array_is_streamed(call, monkeypatch):
    for module, name in ((plan, "search_vector"), (reduction, "project_segments")):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("this kernel takes and gives whole arrays"))
    assert call(np.random.default_rng(0).standard_normal(routes.SPARE_COPY + 1)) is not None


def test_a_long_sparse_result_takes_no_dense_array():
    d = np.random.default_rng(0).standard_normal(routes.SPARE_COPY + 1)
    project_sparse(d)  # makes the buffers that later calls use again
    tracemalloc.start()
    project_sparse(d)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < d.nbytes / 10


def test_a_pickled_set_holds_only_its_arguments():
    project(np.ones(2), onto := Simplex(2.0))
    assert vars(pickle.loads(pickle.dumps(onto))) == dataclasses.asdict(onto)


@pytest.mark.parametrize("n", [50, 400_000])
def test_the_first_bad_entry_is_named_whichever_array_holds_it(n, route):
    for early, late in ((0, 1), (0, 2), (1, 0), (2, 0), (2, 1)):
        arrays = np.ones((3, n))
        arrays[early, n // 3] = arrays[late, -1] = np.nan
        with pytest.raises(InputError, match=rf"at index {n // 3}\b"):
            project(arrays[0], CappedSimplex(weights=arrays[1], upper=arrays[2]), threads=2)


def test_a_search_that_does_not_converge_does_not_blame_the_data(monkeypatch):
    monkeypatch.setattr(routes, "SHORT", 0)
    monkeypatch.setattr(bounded, "search", lambda *_: Threshold((0.1,), check=Check(1.0, 1.0, 0.0, 1.0)))
    with pytest.raises(NotConvergedError, match="did not converge in row 0; the input is valid"):
        threshold(np.ones((1, 200)), CappedSimplex(upper=5), axis=1)


def test_a_row_that_the_kernel_gives_up_on_goes_to_the_search(monkeypatch):
    d, real = np.random.default_rng(0).random((5, 200)), reduction.project_segments
    right = project(d, axis=1)

    def gives_up_at_the_second_row(*arguments):
        real(*arguments)
        arguments[-2][1] = arguments[-1][200:400] = np.nan
        return 1

    monkeypatch.setattr(reduction, "project_segments", gives_up_at_the_second_row)
    np.testing.assert_allclose(project(d, axis=1), right, atol=1e-15)
