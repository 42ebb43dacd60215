"""However an array is laid out in its file, it is read rightly, few times, and in flat memory."""

import contextlib
import shutil
import tempfile
import types
from pathlib import Path

import h5py
import numpy as np
import pytest
from running import assert_right, bytes_read, read, save

from mpiproj import Simplex, project_file
from mpiproj.arrays import columns
from mpiproj.parallel import host
from mpiproj.parallel.team import Team
from mpiproj.storage import hdf5, reorder
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address

pytestmark = pytest.mark.quick

DATA = np.random.default_rng(0).standard_normal((7, 11, 13))


def assert_pieces(path, right):
    random, flat = np.random.default_rng(0), right.ravel()
    with contextlib.ExitStack() as stack:
        stored = open_array(Address(path), stack).column
        for _ in range(20):
            box = tuple(slice(*sorted(random.integers(0, side + 1, 2).tolist())) for side in right.shape)
            assert np.array_equal(stored.box(box), right[box])
        column = reorder.in_c_order(stored, path, stack)
        column.prepare(lambda rank: rank * flat.size, Team())
        for start, stop in np.sort(random.integers(0, flat.size + 1, (60, 2))).tolist():
            assert np.array_equal(column.read(start, stop), flat[start:stop])
        places = np.flatnonzero(random.random(flat.size) < 0.3)
        assert np.array_equal(column.take(places), flat[places])


@pytest.mark.parametrize("slab", [1 << 25, 640])
@pytest.mark.parametrize("chunks", [None, (1, 1, 5), (1, 4, 13), (3, 4, 5), (7, 1, 1), (7, 11, 13)])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_any_chunking(compression, chunks, slab, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", slab)
    monkeypatch.setattr(hdf5, "_CHUNKS_A_CALL", 5)
    with h5py.File("d.h5", "w", userblock_size=1024) as file:
        file.create_dataset("d", data=DATA, dtype=">f8", chunks=chunks, compression=compression)
    assert np.array_equal(read("d.h5"), DATA)
    assert_pieces("d.h5", DATA)


@pytest.mark.parametrize("slab", [1 << 25, 640])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<i2", "<c16"])
def test_npy(dtype, order, slab, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", slab)
    monkeypatch.setattr(columns, "SHORTEST_RUN", 16)
    for data in (DATA, np.arange(6000.0).reshape(2000, 3)):
        np.save("d.npy", right := np.asarray(data * 9, dtype, order=order))
        assert np.array_equal(read("d.npy"), right)
        assert_pieces("d.npy", right)


def save_as(layout, d):
    if layout == "fortran":
        np.save("d.npy", np.asfortranarray(d))
        return "d.npy"
    if layout != "virtual columns":
        return save("d.h5", d=d, options={"chunks": layout})
    parts = h5py.VirtualLayout(d.shape, d.dtype)
    for k in range(d.shape[-1]):
        parts[..., k] = h5py.VirtualSource(save(f"{k}.h5", d=d[..., k]), "d", d.shape[:-1])
    with h5py.File("d.h5", "w") as file:
        file.create_virtual_dataset("d", parts)
    return "d.h5"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((365, 90, 120), (365, 10, 10)),
        ((365, 90, 120), (5, 10, 10)),
        ((365, 90, 120), (1, 90, 120)),
        ((365, 90, 120), "fortran"),
        ((3, 1_300_000), "fortran"),
        ((200_000, 20), "fortran"),
        ((200_000, 20), (200_000, 1)),
        ((200_000, 20), "virtual columns"),
        ((4_000_000,), (3_000_000,)),
    ],
)
def test_any_layout_is_read_a_few_times(shape, layout, monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 21)
    path = save_as(layout, d := np.random.default_rng(0).standard_normal(shape))
    project_file(save("warm.h5", d=d.ravel()[:300_000]), "v.h5", Simplex(1e5))  # loads the kernels
    for radius, dense, most in ((1, False, 3), (1e6, False, 5), (1e6, True, 5)):
        before = bytes_read()
        project_file(path, "v.h5", Simplex(radius), dense=dense)
        assert bytes_read() - before <= most * d.nbytes
        assert_right("v.h5", d, radius)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((2_000_000,), (9_000,)), ((900_000,), (400_000,)), ((4000, 300), (4000, 7))]
)
def test_a_chunk_is_inflated_once_a_pass(shape, chunks, monkeypatch):
    d, touched, fetch = np.random.default_rng(0).integers(0, 10**6, shape), [], hdf5.ThroughLibrary._fetch
    save("d.h5", d=d, options={"chunks": chunks, "compression": "lzf"})

    def spy(self, box):
        sides = zip(box, chunks, strict=True)
        touched.append(np.prod([-(-side.stop // c) - side.start // c for side, c in sides]))
        return fetch(self, box)

    monkeypatch.setattr(hdf5.ThroughLibrary, "_fetch", spy)
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 20)
    assert project_file("d.h5", "v.h5", threads=8).passes == 1
    count = np.prod(-(-np.array(shape) // chunks))
    assert count <= sum(touched) <= count + count // 16
    assert_right("v.h5", d)


def test_hdf5_is_asked_for_few_chunks_at_a_time(monkeypatch):
    save("d.h5", d=(d := np.arange(20_000.0)), options={"chunks": (1,)})
    lengths, fetch = [], hdf5.ThroughLibrary._fetch
    monkeypatch.setattr(
        hdf5.ThroughLibrary, "_fetch", lambda self, box: lengths.append((a := fetch(self, box)).size) or a
    )
    project_file("d.h5", "v.h5")
    assert (max(lengths), sum(lengths) <= 2 * d.size) == (1024, True)
    assert_right("v.h5", d)


def test_threads_share_one_scratch_file(monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 1 << 20)
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: made.append(1) or make(**options))
    d = np.random.default_rng(0).standard_normal((100_000, 12))
    project_file(save("d.h5", d=d, options={"chunks": (100_000, 1), "compression": "lzf"}), "v.h5", threads=8)
    assert made == [1]
    assert_right("v.h5", d)


def test_without_scratch_space_a_plain_file_is_still_read(monkeypatch):
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 640)
    monkeypatch.setattr(columns, "SHORTEST_RUN", 16)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: types.SimpleNamespace(free=0))
    with pytest.warns(UserWarning, match="scratch space"):
        assert np.array_equal(read(save_as("fortran", DATA)), DATA)


@pytest.mark.parametrize(
    ("line", "limit", "usage"),
    [
        ("0::/job", "job/memory.max", "anon 100\nfile 900\nshmem 300"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes", "total_rss 100\ntotal_shmem 300"),
    ],
)
def test_files_in_a_tmpfs_take_from_a_cgroups_memory(line, limit, usage, monkeypatch):
    limit = Path("/sys/fs/cgroup", limit)
    texts = {Path("/proc/self/cgroup"): line, limit: "1000", limit.with_name("memory.stat"): usage}
    monkeypatch.setattr(Path, "read_text", lambda path: texts.get(path, "MemAvailable: 9 kB"))
    assert host.free_bytes() == 600
