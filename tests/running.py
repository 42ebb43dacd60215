"""Running the command as a user would, always under a timeout."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from mpiproj import L1Ball, Simplex, load_result, project, project_file

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
CROWDED = {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def command(*arguments, ranks=0, before=""):
    """`before` is Python that each rank runs first, with RANK set; tests use it to make a fault happen."""
    program = ["-m", "mpiproj"]
    if before:
        head = "import os, sys, time; from mpiproj.cli import main; from mpiproj.launch import rank; RANK = rank()"
        program = ["-c", f"{head}\n{before}\nsys.exit(main())"]
    return [*(["mpiexec", "-n", str(ranks)] if ranks else []), sys.executable, *program, *map(str, arguments)]


@contextlib.contextmanager
def started(words, env=None, **options):
    settings = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    environment = os.environ | CROWDED | (env or {})
    with subprocess.Popen(
        list(map(str, words)), env=environment, start_new_session=True, **settings | options
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                job.terminate()  # a launcher passes this on to its ranks
                with contextlib.suppress(subprocess.TimeoutExpired):
                    job.wait(10)
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(job.pid, signal.SIGKILL)


def without_notice(stderr):
    """Whether a job says that it compiles depends on the tests that ran before it."""
    return stderr and re.sub(r"mpiproj(:| is) compiling its kernels.*\n", "", stderr)


def finish(job, timeout=240):
    stdout, stderr = job.communicate(timeout=timeout)
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, without_notice(stderr))


def execute(words, env=None, **options):
    with started(words, env, **options) as job:
        return finish(job)


def run(*arguments, ranks=0, before="", env=None):
    return execute(command(*arguments, ranks=ranks, before=before), env)


def summary(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_one_error(done, status, *phrases):
    """Open MPI adds a notice of its own when a job fails; ours must be there once."""
    messages = [line for line in done.stderr.splitlines() if line.startswith("mpiproj: error: ")]
    assert len(messages) == 1, done.stderr
    assert status is None or done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    for phrase in phrases:
        assert phrase in messages[0]


def assert_right(path, d, radius=1):
    """The result file has the bits of the projection in memory."""
    assert load_result(path).to_dense().tobytes() == project(d, Simplex(radius)).tobytes()


def is_open_mpi():
    return "Open MPI" in execute(["mpiexec", "--version"]).stdout


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def save(path, attributes=None, options=None, **datasets):
    with h5py.File(path, "w") as file:
        for name, data in datasets.items():
            file.create_dataset(name, data=data, **options or {}).attrs.update(attributes or {})
    return path


def read(path, dataset=None):
    """All entries, as an l1 ball too large to bind gives them back."""
    project_file(path, "v.h5", L1Ball(1e300), dataset=dataset)
    return load_result("v.h5").to_dense()


def bytes_read():
    """By this process so far, from any file, cached or not."""
    if not os.path.exists("/proc/self/io"):
        pytest.skip("needs Linux's count of the bytes read")
    return int(Path("/proc/self/io").read_text().split()[1])


def snapshot(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}
