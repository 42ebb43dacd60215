import mmap
import os
import shutil
import types

import cases
import h5py
import numpy as np
import oracle
import pytest
from running import assert_right, bytes_read, save

from mpiproj import InputError, Simplex, load_result, project, project_file
from mpiproj.storage import reorder
from mpiproj.storage.stored import Address
from mpiproj.verify import verify

pytestmark = [pytest.mark.mpi, pytest.mark.quick, pytest.mark.usefixtures("shared_folder")]


def save_once(comm, **options):
    comm.Barrier()
    comm.bcast(save("d.h5", **options) if comm.rank == 0 else None)


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_every_set(set_name, comm):
    for n, dense, options in (
        (1, False, None),
        (3, True, None),
        (1501, False, {"chunks": (400,), "compression": "gzip"}),
    ):
        d, onto = cases.case("normal", set_name, n, 300)
        save_once(comm, d=d, options=options)
        done = project_file("d.h5", "v.h5", onto, comm=comm, dense=dense)
        piece = load_result("v.h5", comm=comm)
        assert (done.ranks, piece.size, piece.tau) == (comm.size, n, done.tau)
        oracle.assert_accurate(np.concatenate(comm.allgather(piece.to_dense())), d, onto)
        assert verify("d.h5", "v.h5", comm).ok


@pytest.mark.parametrize("method", ["auto", "sort-partial-scan", "condat"])
def test_weights_stream_from_the_file(method, comm):
    d, onto = cases.case("normal", "weighted simplex", 400_000, 1e4)
    save_once(
        comm,
        d=d.reshape(400, -1),
        w=onto.weights.reshape(400, -1),
        options={"chunks": (3, 300), "compression": "lzf"},
    )
    with h5py.File("d.h5") as file:
        project_file("d.h5", "v.h5", Simplex(1e4, weights=file["w"]), method=method, comm=comm)
    np.testing.assert_allclose(load_result("v.h5").to_dense().ravel(), project(d, onto), atol=1e-13)


@pytest.mark.mpi(min_size=2)
def test_ranks_must_name_the_same_files(comm):
    save_once(comm, d=[1, 2])
    with pytest.raises(InputError, match="disagree on the target"):
        project_file("d.h5", f"v{comm.rank}.h5", comm=comm)
    with pytest.raises(InputError, match=r"disagree on the input: rank 0 has d\.h5 and rank 1 has none\.h5$"):
        project_file("none.h5" if comm.rank else "d.h5", "v.h5", comm=comm)
    assert project_file("d.h5", "v.h5", comm=comm).nonzeros == 1


@pytest.mark.mpi(min_size=2)
def test_only_rank_0_writes_to_a_page_that_ranks_share(comm, monkeypatch):
    save_once(comm, d=np.random.default_rng(0).random(10_001))
    writes, pwrite = [], os.pwrite
    monkeypatch.setattr(
        os, "pwrite", lambda file, data, at: writes.append((at, len(data))) or pwrite(file, data, at)
    )
    project_file("d.h5", "v.h5", Simplex(1e4), comm=comm)
    pages = {page for at, n in writes for page in range(at // mmap.PAGESIZE, -(-(at + n) // mmap.PAGESIZE))}
    everyones = comm.allgather(pages)
    assert all(everyones)
    assert sum(map(len, everyones)) == len(set().union(*everyones))


@pytest.mark.parametrize("shape", [(2, 60_000), (37, 41, 83), (60_000, 2)])
@pytest.mark.parametrize("layout", ["fortran", "columns"])
def test_the_ranks_share_one_reading_of_a_layout_that_lies_across_them(layout, shape, comm, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 14)
    d, path = np.random.default_rng(0).standard_normal(shape), "d.npy" if layout == "fortran" else "d.h5"
    save_once(
        comm, d=d, options={"chunks": (shape[0], *[1 + 500 // shape[0]] * (d.ndim - 1)), "compression": "lzf"}
    )
    comm.bcast(np.save("d.npy", np.asfortranarray(d)) if comm.rank == 0 else None)
    project_file(path, "v.h5", comm=comm)  # loads the kernels
    before = bytes_read()
    project_file(path, "v.h5", Simplex(3), comm=comm)
    assert comm.allreduce(bytes_read() - before) <= 3 * d.nbytes
    assert_right("v.h5", d, 3)


def test_scratch_space_is_counted_for_the_whole_host(comm, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 10)
    save_once(comm, d=(d := np.ones((1000, 12))), options={"chunks": (1000, 1), "compression": "lzf"})
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: types.SimpleNamespace(free=d.nbytes - 1))
    with pytest.raises(OSError, match=r"scratch space.*TMPDIR"):
        project_file("d.h5", "v.h5", comm=comm)


def save_series(comm, units, last_x):
    """Three files, of which only the last has these units and this coordinate. Each counts time from its own start."""
    comm.Barrier()
    for k in range(3 if comm.rank == 0 else 0):
        with h5py.File(
            save(f"{k}.h5", d=np.full((1, 5), k), time=[6], x=last_x if k == 2 else range(5, 10)), "a"
        ) as file:
            file["d"].attrs["units"] = units if k == 2 else "mm"
            file["time"].attrs["units"] = f"hours since 2000-01-0{k + 1}"
            for axis, name in enumerate(["time", "x"]):
                file[name].make_scale()
                file["d"].dims[axis].attach_scale(file[name])
    comm.Barrier()
    return ["0.h5", "1.h5", "2.h5"]


def test_all_ranks_hear_what_one_finds_in_its_files(comm):
    with pytest.warns(UserWarning, match="'mm' and also 'm'"):
        project_file(save_series(comm, "m", range(5, 10)), "v.h5", comm=comm, axis="x", dense=True)
    with h5py.File("v.h5") as file:
        assert file["time"][...].tolist() == [6, 30, 54]
    with pytest.raises(InputError, match="its coordinate x has other values"):
        project_file(save_series(comm, "mm", [5, 6, 7, 8, 0]), "v.h5", comm=comm)


def test_the_ranks_share_out_the_comparing_of_long_labels(comm, monkeypatch):
    monkeypatch.setattr("mpiproj.storage.coordinates.MOST_HELD", 2)
    monkeypatch.setattr("mpiproj.arrays.comparing._AT_ONCE", 2)
    monkeypatch.setattr("mpiproj.arrays.columns.SHORTEST_RUN", 1)
    onto = Simplex(weights=Address("2.h5", "x"))
    save_series(comm, "mm", [5, 6, 7, 8, 10])
    with pytest.warns(UserWarning, match="first at position 4: 10 and 9"):
        project_file("1.h5", "v.h5", onto, comm=comm)
    save_series(comm, "mm", [5, 6, 7, 9, 8])
    with pytest.raises(InputError, match="too many to align"):
        project_file("1.h5", "v.h5", onto, comm=comm)


def test_the_ranks_share_out_the_search_for_a_lone_label(comm, monkeypatch, recwarn):
    monkeypatch.setattr("mpiproj.storage.coordinates.MOST_HELD", 2)
    monkeypatch.setattr("mpiproj.arrays.comparing._AT_ONCE", 2)
    monkeypatch.setattr("mpiproj.arrays.columns.SHORTEST_RUN", 1)
    for label in (9, 10):
        if comm.rank == 0:
            with h5py.File(save(f"w{label}.h5", w=[2.0], x=[label]), "a") as file:
                file["x"].make_scale()
                file["w"].dims[0].attach_scale(file["x"])
        save_series(comm, "mm", [5, 6, 7, 8, 10])
        project_file("2.h5", "v.h5", Simplex(weights=Address(f"w{label}.h5", "w")), comm=comm, axis="x")
    [message] = [str(caught.message) for caught in recwarn if "the one label" in str(caught.message)]
    assert "has the one label 10, and is used for all 5" in message


def test_a_spread_vector_of_gaps_may_have_a_radius_of_nan(comm):
    d = np.full(comm.rank + 1, np.nan)
    assert np.isnan(project(d, Simplex(np.nan), comm=comm, nan_policy="omit")).all()
    d[0] = 1 if comm.rank == comm.size - 1 else np.nan
    with pytest.raises(InputError, match="radius must be finite"):
        project(d, Simplex(np.nan), comm=comm, nan_policy="omit")
