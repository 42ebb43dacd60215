"""Warnings and errors reach the user whole, and harm neither a terminal nor the program around them."""

import concurrent.futures
import threading
import warnings

import numpy as np
import pytest
from running import save

from mpiproj import InputError, errors, project_file
from mpiproj.cli import main

pytestmark = pytest.mark.quick

HOSTILE = "a\x1b[2J\x9b\nb\u202e"
SPELLED_OUT = r"a\x1b[2J\x9b\nb\u202e"


def test_a_name_cannot_steer_the_terminal(capsys):
    save("one.h5", {"missing_value": "none"}, **{HOSTILE: [1.0, 2.0]})
    with warnings.catch_warnings(action="always"):
        assert main(["project", "one.h5", "v.h5"]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[1] == f"from /{SPELLED_OUT} in one.h5"
    assert err.startswith(f"mpiproj: warning: /{SPELLED_OUT} in one.h5: ignoring")

    save("two.h5", **{HOSTILE: [1.0], "größe": [1.0]})
    with pytest.raises(InputError) as caught:
        project_file("two.h5", "v.h5")
    assert str(caught.value).endswith(f"/{SPELLED_OUT}, /größe")


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="ignoring missing_value") as caught:
        project_file(save("d.h5", {"missing_value": "none"}, d=[1.0, 2.0]), "v.h5")
    assert [warning.filename for warning in caught] == [__file__]


def test_jobs_in_threads_leave_the_filters_of_warnings_alone(monkeypatch):
    np.save("0.npy", np.ones((2, 2)))
    paths = ["0.npy", *(save(f"{k}.h5", d=np.ones((2, 2))) for k in range(1, 7))]
    project_file(paths[1:], "v.h5")  # numba's compiler has its own lock around catch_warnings
    monkeypatch.setattr(warnings, "catch_warnings", None)
    filters = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(project_file, paths[1:] if k % 2 else paths[0], f"v{k}.h5") for k in range(8)]
    monkeypatch.undo()
    assert [job.result().size for job in jobs] == [4, 24] * 4
    assert warnings.filters == filters


def test_holding_one_threads_warnings_does_not_hide_anothers():
    other = threading.Thread(target=errors.warn, args=("theirs",))
    with warnings.catch_warnings(record=True, action="always") as caught, errors.holding_warnings() as held:
        errors.warn("ours")
        other.start()
        other.join()
    assert held == ["ours"]
    assert [str(warning.message) for warning in caught] == ["theirs"]
