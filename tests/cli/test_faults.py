"""Each fault really happens. The job ends with one message, and no file is changed or left behind."""

import contextlib
import os
import shlex
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from running import (
    assert_one_error,
    assert_right,
    command,
    execute,
    finish,
    is_open_mpi,
    run,
    save,
    snapshot,
    started,
    summary,
    wait_for,
)

from mpiproj import project_file

D = np.random.default_rng(0).standard_normal(600_000)
JOB = ("project", "d.h5", "v.h5", "--radius", "1e5")

pytestmark = pytest.mark.parametrize("ranks", [0, 3])


@pytest.fixture(autouse=True)
def an_earlier_result(in_a_new_folder):
    project_file(save("d.h5", d=D), "v.h5")


@contextlib.contextmanager
def nothing_changes():
    before = snapshot()
    yield
    assert snapshot() == before


def test_a_nan_that_only_the_last_rank_sees(ranks):
    save("d.h5", d=np.append(D, np.nan))
    with nothing_changes():
        assert_one_error(run("project", "d.h5", "new.h5", ranks=ranks), 2, "NaN at index 600000")


def test_a_truncated_file(ranks):
    np.save("d.npy", D)
    for name in ("d.h5", "d.npy"):
        os.truncate(name, 4_000_000)
        with nothing_changes():
            assert_one_error(run("project", name, "v.h5", ranks=ranks), 2, name, "truncated")


def test_a_corrupt_chunk(ranks):
    save("d.h5", d=D, options={"chunks": (50_000,), "compression": "gzip"})
    with h5py.File("d.h5") as file:
        offset = file["d"].id.get_chunk_info(11).byte_offset
    with open("d.h5", "r+b") as file:
        os.pwrite(file.fileno(), bytes(64), offset + 100)
    with nothing_changes():
        assert_one_error(run(*JOB, ranks=ranks), 2, "d.h5", "corrupt")


def test_a_virtual_source_that_is_gone(ranks):
    layout = h5py.VirtualLayout((5,), float)
    layout[:] = h5py.VirtualSource("gone.h5", "d", (5,))
    with h5py.File("d.h5", "w") as file:
        file.create_virtual_dataset("d", layout)
    with nothing_changes():
        assert_one_error(run(*JOB, ranks=ranks), 2, "gone.h5 is missing")


def on_a_small_disk(options, words):
    """Run with `disk` as a file system of its own, and list what is left on it."""
    os.mkdir("disk")
    if (
        not shutil.which("unshare")
        or execute(["unshare", "-m", "mount", "-t", "tmpfs", "none", "disk"]).returncode
    ):
        pytest.skip("mounting a small disk needs a mount namespace")
    script = (
        f"mount -t tmpfs -o {options} none disk && {shlex.join(words)}; status=$?; ls -A disk; exit $status"
    )
    return execute(["unshare", "-m", "sh", "-c", script])


def test_a_bad_output_folder_is_found_before_d_is_read(ranks):
    save("d.h5", d=np.append(np.nan, D))
    with nothing_changes():
        assert_one_error(run("project", "d.h5", "none/v.h5", ranks=ranks), 2, "none/v.h5", "does not exist")
    assert_one_error(
        on_a_small_disk("ro", command("project", "d.h5", "disk/v.h5", ranks=ranks)),
        2,
        "disk/v.h5",
        "Read-only",
    )


def test_a_full_disk(ranks):
    done = on_a_small_disk("size=1m", command("project", "d.h5", "disk/v.h5", "--radius", "1e5", ranks=ranks))
    assert_one_error(done, 1, "disk/v.h5", "No space left")
    assert done.stdout == ""


def test_an_output_that_is_the_input_or_other_data(ranks):
    os.symlink("d.h5", "soft.h5")
    os.link("d.h5", "hard.h5")
    Path("thesis.txt").write_text("years of work")
    with nothing_changes():
        for name in ("soft.h5", "hard.h5"):
            assert_one_error(run("project", "d.h5", name, "--force", ranks=ranks), 2, name, "is an input")
        assert_one_error(run("project", "d.h5", "thesis.txt", ranks=ranks), 2, "thesis.txt", "--force")


def test_a_size_that_cannot_fit(ranks):
    with nothing_changes():
        assert_one_error(run("generate", "big.h5", "-n", "1e15", ranks=ranks), 2, "big.h5 cannot fit")


def assert_new_result():
    assert_right("v.h5", D, 1e5)
    assert sorted(snapshot()) == ["d.h5", "v.h5"]


def test_short_writes(ranks):
    limit = "write = os.pwrite; os.pwrite = lambda file, data, at: write(file, data[:{}], at)"
    with nothing_changes():
        assert_one_error(
            run(*JOB, ranks=ranks, before=limit.format(f"1001 * (RANK != {max(ranks - 1, 0)})")), 1, "v.h5"
        )
    summary(*JOB, ranks=ranks, before=limit.format(1001))
    assert_new_result()


@pytest.mark.parametrize("victim", ["os.preadv", "os.fsync"])
def test_an_unexpected_exception_on_one_rank(ranks, victim):
    fault = f"if RANK == {max(ranks - 1, 0)}: {victim} = lambda *_: 1 / 0"
    with nothing_changes():
        assert_one_error(run(*JOB, ranks=ranks, before=fault), 1, "ZeroDivisionError", "--debug")
        traced = run(*JOB, "--debug", ranks=ranks, before=fault)
    assert traced.returncode == 1
    assert "in <lambda>" in traced.stderr


@contextlib.contextmanager
def held_while_writing(ranks, *flags):
    """A job whose last rank waits in its first write until marks/go exists. Yields it and that rank's pid."""
    os.makedirs("marks", exist_ok=True)
    hold = f"""
def held(*arguments, write=os.pwrite):
    os.pwrite = write
    os.symlink(str(os.getpid()), "marks/pid")
    while not os.path.exists("marks/go"):
        time.sleep(0.02)
    return write(*arguments)
if RANK == {max(ranks - 1, 0)}:
    os.pwrite = held"""
    with started(command(*JOB, *flags, ranks=ranks, before=hold)) as job:
        wait_for(lambda: os.path.islink("marks/pid") or job.poll() is not None)
        yield job, int(os.readlink("marks/pid"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("whom", ["the job", "one rank", "one stuck rank"])
def test_signals(ranks, number, whom):
    with nothing_changes(), held_while_writing(ranks) as (job, pid):
        assert len(snapshot()) == 3
        os.kill(job.pid if whom == "the job" else pid, number)
        wait_for(lambda: sorted(os.listdir()) == ["d.h5", "marks", "v.h5"], 20)
        if whom != "one stuck rank":
            Path("marks/go").touch()
        done = finish(job, 30)
    assert done.returncode != 0
    if not is_open_mpi() or whom != "the job" or not ranks:
        assert_one_error(
            done, None, "stopped by SIG", "v.h5 was not written"
        )  # Open MPI stops passing on output


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGQUIT])
def test_a_schedulers_signals_leave_no_draft(ranks, number):
    with nothing_changes(), held_while_writing(ranks) as (job, pid):
        os.kill(pid, number)
        wait_for(lambda: sorted(os.listdir()) == ["d.h5", "marks", "v.h5"], 20)
        Path("marks/go").touch()
        assert_one_error(finish(job, 30), None, f"stopped by {number.name}")


def test_sigkill_of_one_rank(ranks):
    before = Path("v.h5").read_bytes()
    with held_while_writing(ranks) as (job, pid):
        os.kill(pid, signal.SIGKILL)
        assert finish(job, 30).returncode != 0
    assert Path("v.h5").read_bytes() == before
    summary(*JOB, ranks=ranks)
    assert_new_result()


def test_two_jobs_that_write_one_output(ranks):
    with held_while_writing(ranks) as (job, _):
        summary("project", "d.h5", "v.h5", "--radius", "7")
        assert_right("v.h5", D, 7)
        Path("marks/go").touch()
        assert finish(job).returncode == 0
    assert_new_result()
