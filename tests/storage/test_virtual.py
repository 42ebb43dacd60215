"""Virtual datasets, whose faults HDF5 hides behind fill values."""

import os

import h5py
import numpy as np
import pytest
from running import assert_one_error, read, run, save

from mpiproj import InputError, project_file

pytestmark = pytest.mark.quick


def stack(sources, attributes=None, path="all.h5", dtype="i2"):
    layout = h5py.VirtualLayout((len(sources), 3), dtype)
    for k, source in enumerate(sources):
        layout[k] = h5py.VirtualSource(source, "d", (3,))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("d", layout).attrs.update(attributes or {})
    return path


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_sources_must_be_whole(compression):
    os.mkdir("in")
    for k in range(2):
        save(f"in/{k}.h5", d=np.arange(3.0) + 3 * k, options={"compression": compression})
    assert read(stack(["0.h5", "1.h5"], path="in/all.h5", dtype=float)).tolist() == [[0, 1, 2], [3, 4, 5]]
    with pytest.raises(InputError, match="is an input"):
        project_file("in/all.h5", "in/1.h5", force=True)
    for datasets, cause in (({"other": [1.0]}, "missing"), ({"d": [1.0]}, "too short")):
        save("in/1.h5", **datasets)
        with pytest.raises(InputError, match=f"virtual source d in 1.h5 is {cause}"):
            read("in/all.h5")


HALF, FILL = {"scale_factor": 0.5}, {"_FillValue": -1}


@pytest.mark.parametrize(
    ("first", "second", "own", "right"),
    [
        (HALF, HALF, {}, [1, -0.5, 2]),
        (HALF, HALF, HALF, [1, -0.5, 2]),
        ({}, {}, HALF, [1, -0.5, 2]),
        (HALF | FILL, HALF | FILL, {}, [1, 0, 2]),
        ({"_Unsigned": "true"}, {"_Unsigned": "true"}, {}, [2, 65535, 4]),
        ({"_FillValue": 9}, {}, {}, [2, -1, 4]),
        (FILL, {}, FILL, [2, 0, 4]),
        (FILL, {}, {}, "only some of its virtual sources mark"),
        (HALF, {}, {}, "scale_factor"),
        (HALF, {"scale_factor": 2.0}, HALF, "scale_factor"),
        (HALF, HALF, {"scale_factor": 2.0}, "scale_factor"),
    ],
)
def test_the_sources_conventions_apply(first, second, own, right):
    stack([save(f"{k}.h5", each, d=np.int16([2, -1, 4])) for k, each in enumerate([first, second])], own)
    if isinstance(right, str):
        with pytest.raises(InputError, match=right):
            read("all.h5")
    else:
        assert read("all.h5").tolist() == [right, right]


def test_more_sources_than_may_be_open():
    sources = [save(f"{k}.h5", d=np.int16([1, 1, 1])) for k in range(100)]
    limit = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (90, 90))"
    assert_one_error(run("project", stack(sources), "v.h5", before=limit), 2, "ulimit -n")
    job = "project", stack(sources[:50], path="d.h5"), "v.h5"
    weights = "--weights-file", stack(sources[50:], path="w.h5")
    assert_one_error(run(*job, *weights, before=limit), 2, "ulimit -n")
    assert run(*job, before=limit).returncode == 0


def test_a_fill_value_survives_a_narrower_type_or_is_refused():
    assert read(stack([save("0.h5", {"_FillValue": 1e20}, d=[1, 1e20, 2])], dtype="f4")).tolist() == [
        [1, 0, 2]
    ]
    with pytest.raises(InputError, match="give it their type"):
        read(stack([save("0.h5", {"_FillValue": 99999}, d=[1, 99999, 2])]))
