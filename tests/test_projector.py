"""A projector in one process. `mpi/test_projector_on_ranks.py` holds it to the functions through long runs."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    ParityPolytope,
    Projector,
    Simplex,
    project,
    project_sparse,
    threshold,
)
from mpiproj.solve import root

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("onto", "options", "d"),
    [
        (Simplex(), {}, [1.0, np.nan]),
        (Simplex(), {}, np.append(np.ones(5000), np.inf)),
        (Simplex(), {}, np.empty(0)),
        (Simplex(-1), {}, np.ones(2)),
        (Simplex(weights=np.ones(3)), {}, np.ones(2)),
        (CappedSimplex(upper=0.1), {}, np.ones(2)),
        ("simplex", {}, np.ones(2)),
        (Simplex(), {"threads": 0}, np.ones(2)),
        (Simplex(), {"axis": 1}, np.ones(2)),
        (Simplex(), {"nan_policy": "skip"}, np.ones(2)),
        (Simplex(), {"offsets": [0, 3]}, np.ones(2)),
    ],
)
def test_it_raises_what_the_function_raises(onto, options, d):
    projector = Projector(onto, **options)
    for function, method in (
        (project, projector),
        (threshold, projector.threshold),
        (project_sparse, projector.sparse),
    ):
        with pytest.raises(InputError) as wanted:
            function(d, onto, **options)
        with pytest.raises(InputError) as found:
            method(d)
        assert str(found.value) == str(wanted.value)


def test_a_radius_counts_for_one_call():
    projector = Projector(L1Ball(2))
    d = np.array([3.0, -2.0])
    assert projector(d, radius=1).tolist() == [1, 0]
    assert projector(d).tolist() == [1.5, -0.5]
    assert projector.threshold(d, radius=0) == 3
    with pytest.raises(InputError, match="radius must be finite and not negative"):
        projector(d, radius=-1.0)
    with pytest.raises(InputError, match="has no radius"):
        Projector(ParityPolytope())(d, radius=1)
    with pytest.raises(InputError, match="has no radius"):
        Projector(L1Ball)(d, radius=1)


def test_many_vectors_take_an_array_of_radii_that_changes_in_place():
    projector = Projector(axis=1)
    d = np.array([[1.0, 0.0], [2.0, 2.0]])
    radii = np.array([1.0, 2.0])
    assert projector(d, radius=radii).tolist() == [[1, 0], [1, 1]]
    radii[:] = 3
    assert projector(d, radius=radii).tolist() == [[2, 1], [1.5, 1.5]]
    assert projector.sparse(d).tau.tolist() == [0, 1.5]
    assert Projector(offsets=[0, 1, 4])(d.ravel()).tolist() == [1, 0, 0.5, 0.5]


@pytest.mark.parametrize("n", [5, 5000, 300_000])
def test_results_are_new_arrays_and_d_is_let_go(n):
    projector = Projector()
    d = np.random.default_rng(0).random(n)
    first = projector(d)
    kept = first.copy()
    projector(d[::-1].copy())
    projector.sparse(d)
    assert np.array_equal(first, kept)
    gc.disable()
    try:
        reference = weakref.ref(d)
        del d
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_the_same_set_and_options(duplicate):
    projector = Projector(L1Ball(2), axis=0, nan_policy="omit")
    projector(np.ones((3, 2)))
    v = duplicate(projector)([[3.0], [np.nan], [-2.0]])
    np.testing.assert_array_equal(v, [[1.5], [np.nan], [-0.5]])


def count_samples(vectors, monkeypatch):
    """How many of the searches chose a bracket from a sample, and how many passes all took."""
    guesses = []
    real = root.choose_bracket
    monkeypatch.setattr(root, "choose_bracket", lambda *arguments: guesses.append(1) or real(*arguments))
    projector = Projector(Simplex(1000, weights=2.0))
    for d in vectors:
        projector.threshold(d)
    return len(guesses), projector._caller.team.passes


def test_drifting_vectors_need_no_sample(monkeypatch):
    random = np.random.default_rng(0)
    base = random.standard_normal(70_000)
    samples, passes = count_samples(
        (base + 0.01 * random.standard_normal(base.size) for _ in range(100)), monkeypatch
    )
    assert samples <= 10
    assert passes <= 108


def test_unrelated_vectors_soon_go_back_to_sampling(monkeypatch):
    random = np.random.default_rng(0)
    vectors = (10 ** random.uniform(-2, 2) * random.standard_normal(70_000) for _ in range(100))
    samples, passes = count_samples(vectors, monkeypatch)
    assert samples >= 90
    assert passes <= 108


def test_weights_that_are_resized_in_place_are_refused():
    weights = np.ones(6)
    projector = Projector(Simplex(3, weights=weights))
    assert projector(np.ones(6)).tolist() == [0.5] * 6
    weights.resize(3, refcheck=False)
    with pytest.raises(InputError, match="one value for each"):
        projector(np.ones(6))
