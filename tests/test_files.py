"""Result files, and verify."""

import json
import os
import shutil

import cases
import h5py
import numpy as np
import pytest
from running import ROOT, save, snapshot

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    ParityPolytope,
    Simplex,
    load_result,
    project,
    project_file,
    project_sparse,
)
from mpiproj.files import one as files
from mpiproj.files.generate import draw
from mpiproj.storage.raw import Raw
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

ALL_SETS = cases.SETS | cases.CAPPED_SETS


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("set_name", ALL_SETS)
def test_every_set_from_a_file_is_verified(set_name, dense, route):
    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        d, onto = cases.case(input_name, set_name, 201, [1, 40][seed % 2], ["f8", "f8", "f4"][seed % 3], seed)
        done = project_file(save("d.h5", d=d), "v.h5", onto, dense=dense, threads=1 + seed % 2)
        v = load_result("v.h5").to_dense()
        assert (v.dtype, done.nonzeros) == (d.dtype, np.count_nonzero(v))
        np.testing.assert_allclose(v, project(d, onto), rtol=1e-5, atol=1e-12)
        assert verify("d.h5", "v.h5").problem is None, input_name


def exchange(indices, values):
    """Part of the largest entry goes to another, which keeps an unweighted sum."""
    largest = np.abs(values).argmax()
    values[[largest, largest - 1]] += values[largest] * np.array([-1e-3, 1e-3])
    return indices, values


def drop(indices, values):
    return np.delete(indices, np.abs(values).argmax()), np.delete(values, np.abs(values).argmax())


def mirror(indices, values):
    return 300 - indices, values


@pytest.mark.parametrize(
    "spoil", [exchange, drop, mirror, lambda i, v: (i, v * (1 - 1e-9)), lambda i, v: (i, -v)]
)
@pytest.mark.parametrize("input_name", ["normal", "offset", "along weights"])
@pytest.mark.parametrize("set_name", ALL_SETS)
def test_verify_sees_a_spoiled_result(set_name, input_name, spoil):
    d, onto = cases.case(input_name, set_name, 301, 1e6 if input_name == "along weights" else 20)
    project_file(save("d.h5", d=d), "v.h5", onto)
    with h5py.File("v.h5", "r+") as file:
        before = file["indices"][:], file["values"][:]
        after = spoil(before[0].copy(), before[1].copy())
        for name, array in zip(("indices", "values"), after, strict=True):
            del file[name]
            file[name] = array
    assert not all(map(np.array_equal, before, after))
    assert not verify("d.h5", "v.h5").ok


@pytest.mark.parametrize("onto", [L1Ball(1e7), Simplex(1e7, at_most=True)])
def test_a_radius_that_does_not_bind_does_not_widen_the_tolerance(onto):
    project_file(save("d.h5", d=np.float32([1, 2, 3])), "v.h5", onto, dense=True)
    with h5py.File("v.h5", "r+") as file:
        file["v"][:] = [1, 2, 3.001]
    assert not verify("d.h5", "v.h5").ok


@pytest.mark.parametrize("seed", range(40))
def test_verify_holds_the_promised_accuracy_at_all_scales(seed):
    """A right result passes. Spoiled by 30 times the promised error, in whichever way, it fails."""
    random, dtype = np.random.default_rng(seed), np.dtype(["f8", "f4"][seed % 2])
    n, scale = int(random.choice([2, 30, 1000])), 10.0 ** random.integers(-12, 12)
    d = (scale * (random.standard_normal(n) + random.choice([0, 0, 100]))).astype(dtype)
    d[0] = abs(d[0])  # so that the result is not all zeros
    radius, w = scale * 10.0 ** random.integers(-4, 9), random.uniform(0.1, 10, n) if seed % 3 == 0 else None
    onto = [
        Simplex(radius, weights=w),
        L1Ball(radius, weights=w),
        Simplex(radius, weights=w, at_most=True),
        CappedSimplex(radius, lower=-radius, upper=20 * radius / n, weights=w),
        CappedSimplex(radius, upper=scale, weights=w, at_most=True),
    ][seed % 5]
    project_file(save("d.h5", d=d), "v.h5", onto, dense=True)
    assert verify("d.h5", "v.h5").problem is None
    v, w = load_result("v.h5").to_dense(), np.ones(n) if w is None else w
    error = 30 * {4: 1e-6, 8: 1e-13}[dtype.itemsize] * (w @ np.abs(v))
    one, other = np.eye(n)[[np.abs(v).argmax(), (np.abs(v).argmax() + 1) % n]] / w
    signs = np.resize([1, -1], n) / w / n
    for change in (one, -one, other, -other, (one - other) / 2, signs, -v / (w @ np.abs(v))):
        with h5py.File("v.h5", "r+") as file:
            file["v"][:] = v + error * change
        assert not verify("d.h5", "v.h5").ok


def test_verify_refuses_a_clipped_point_outside_the_parity_polytope():
    project_file(save("d.h5", d=[1.5, 0.1, 0.2]), "v.h5", ParityPolytope(), dense=True)
    with h5py.File("v.h5", "r+") as file:
        file["v"][:], file.attrs["tau"] = [1, 0.1, 0.2], 0.0
    assert "outside the polytope" in verify("d.h5", "v.h5").problem


def test_verify_sees_another_input_and_a_wrong_tau():
    d = np.random.default_rng(0).standard_normal(500) * (1 + 1j)
    project_file(save("d.h5", d=d), "v.h5", L1Ball(9))
    assert verify("d.h5", "v.h5").ok
    for other in (d[:-1], d.conj(), np.where(np.abs(d) < 0.01, 50, d), np.where(np.abs(d) < 0.01, np.nan, d)):
        assert not verify(save("other.h5", d=other), "v.h5").ok
    with h5py.File("v.h5", "r+") as file:
        file.attrs["tau"] += 1e-9
    assert "recorded tau" in verify("d.h5", "v.h5").problem
    for tau in (np.inf, -np.inf, np.nan, "text"):
        with h5py.File("v.h5", "r+") as file:
            file.attrs["tau"] = tau
        assert "damaged: its tau" in verify("d.h5", "v.h5").problem


@pytest.mark.parametrize("radius", [1.0, 1e5])
def test_a_file_gives_the_bits_of_memory(radius, monkeypatch):
    monkeypatch.setattr(files, "_HELD_BYTES", 1 << 20)
    d = np.random.default_rng(0).standard_normal((7, 100_001))
    done = project_file(save("d.h5", d=d), "v.h5", Simplex(radius), threads=2)
    ours, right = load_result("v.h5"), project_sparse(d, Simplex(radius))
    assert (ours.tau, ours.shape, done.passes) == (right.tau, d.shape, 1)
    assert (ours.indices.tobytes(), ours.values.tobytes()) == (
        right.indices.tobytes(),
        right.values.tobytes(),
    )
    assert {"size", "nonzeros", "tau", "method", "ranks", "gathered", "passes", "seconds"} <= set(
        json.loads(json.dumps(done))
    )


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("kind", [Simplex, L1Ball])
@pytest.mark.parametrize("name", ["normal", "ascending", "counts", "mostly-zero", "equal"])
def test_a_large_result_takes_two_reads_of_the_file(name, kind, dtype, threads, monkeypatch):
    d, lengths, read = draw(name, 1_500_001, dtype=dtype), [], Raw.read
    monkeypatch.setattr(files, "_HELD_BYTES", 0)
    monkeypatch.setattr(Raw, "read", lambda self, a, b: lengths.append(b - a) or read(self, a, b))
    save("d.h5", d=d)
    for radius in (1e5, 1e7):
        lengths.clear()
        done = project_file("d.h5", "v.h5", kind(radius), threads=threads)
        assert d.size <= sum(lengths) <= (done.passes + 1) * d.size
        assert np.array_equal(load_result("v.h5").to_dense(), project(d, kind(radius)))


def test_active_entries_that_round_to_zero_are_not_stored(route):
    d = np.tile(np.array([3, 2, 2, 0], np.float32) * np.float32(2.0**-149), 500)
    for radius in np.array([400, 500, 650, 1000, 2000, 3500, 3600]) * 2.0**-149:
        done = project_file(save("d.h5", d=d), "v.h5", Simplex(radius))
        right = project(d, Simplex(radius))
        assert done.nonzeros == np.count_nonzero(right)
        assert np.array_equal(load_result("v.h5").to_dense(), right)


def test_weights_in_a_file_are_recorded_and_found_after_a_move():
    os.mkdir("old")
    save("old/d.h5", d=[1.0, 1.0])
    with h5py.File("old/w.h5", "w") as file:  # still open, and not flushed
        file["w"] = [1.0, 2.0]
        project_file("old/d.h5", "old/v.h5", Simplex(weights=file["w"]))
        with pytest.raises(InputError, match="is an input"):
            project_file("old/d.h5", "old/w.h5", Simplex(weights=file["w"]), force=True)
    os.rename("old", "new")
    assert load_result("new/v.h5").values.tolist() == pytest.approx([0.6, 0.2])
    assert verify("new/d.h5", "new/v.h5").ok
    with h5py.File("new/v.h5") as file:
        assert (set(file), file.attrs["weights_dataset"]) == ({"indices", "values"}, "/w")


def test_a_result_with_no_entries():
    project_file(save("d.h5", d=[1, 2]), "v.h5", Simplex(0))
    assert load_result("v.h5").to_dense().tolist() == [0, 0]
    assert verify("d.h5", "v.h5").ok


def test_the_folder_is_synced_after_the_rename(monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, os.path.exists("v.h5")))
    )
    project_file(save("d.h5", d=[1, 2]), "v.h5")
    assert synced[-1] == (os.stat(".").st_ino, True)


def test_only_a_plain_result_is_replaced():
    project_file(save("d.h5", d=[1, 2]), "v.h5")
    os.chmod("v.h5", 0o640)
    os.symlink("v.h5", "link.h5")
    project_file("d.h5", "link.h5", Simplex(3))
    assert (load_result("v.h5").values.tolist(), os.stat("v.h5").st_mode & 0o777) == ([1, 2], 0o640)
    with h5py.File("v.h5", "r+") as file:
        file["my notes"] = [1]
    before = snapshot()
    with pytest.raises(InputError, match="--force"):
        project_file("d.h5", "v.h5")
    assert snapshot() == before
    assert project_file("d.h5", "v.h5", force=True).nonzeros == 1


@pytest.mark.parametrize("name", ["sparse", "dense"])
def test_format_version_1_still_opens(name):
    folder = ROOT / "tests" / "formats"
    result = load_result(folder / f"1-{name}.h5")
    assert (result.shape, result.size, result.indices.tolist()) == ((2, 2), 4, [0, 2])
    assert (*result.values, result.tau) == pytest.approx((0.6, 0.2, 0.4))
    assert verify(str(folder / "input.h5"), str(folder / f"1-{name}.h5")).ok


def test_format_version_2_still_opens():
    folder = ROOT / "tests" / "formats"
    result = load_result(folder / "2-at-most.h5")
    assert (result.to_dense().tolist(), result.tau) == (
        np.maximum(h5py.File(folder / "input.h5")["d"], 0).tolist(),
        0,
    )
    assert verify(str(folder / "input.h5"), str(folder / "2-at-most.h5")).ok


def test_other_files_are_not_results():
    with h5py.File(shutil.copy(ROOT / "tests/formats/1-sparse.h5", "v.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        load_result("v.h5")
    with pytest.raises(InputError, match="not a result"):
        load_result(save("d.h5", d=[1]))
