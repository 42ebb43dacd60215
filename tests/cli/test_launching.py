"""Launchers, doctor, progress, a real SLURM on loopback, and two hosts made of network namespaces."""

import contextlib
import getpass
import json
import os
import pty
import re
import select
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from running import (
    ROOT,
    assert_one_error,
    assert_right,
    command,
    execute,
    finish,
    is_open_mpi,
    run,
    save,
    started,
    summary,
    wait_for,
    without_notice,
)

from mpiproj.launch import launch

D = np.random.default_rng(0).standard_normal(400_000)


@pytest.fixture(autouse=True)
def an_input(in_a_new_folder):
    save("d.h5", d=D)


def test_a_launcher_of_another_mpi_is_refused():
    foreign = {"PMI_SIZE" if is_open_mpi() else "OMPI_COMM_WORLD_SIZE": "2"}
    assert_one_error(run("project", "d.h5", "v.h5", env=foreign), 2, "srun --mpi", "mpirun", "--no-mpi")
    assert not os.path.exists("v.h5")
    assert summary("project", "d.h5", "v.h5", "--no-mpi", env=foreign)["ranks"] == 1
    assert summary("project", "d.h5", "v.h5", env=foreign | {"MPIPROJ_NO_MPI": "1"})["ranks"] == 1


@pytest.mark.parametrize(
    "env",
    [
        {"SLURM_STEP_NUM_TASKS": "1", "FLUX_JOB_SIZE": "2"},
        {"PALS_RANKID": "1", "SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"},
        {"FLUX_TASK_RANK": "1"},
    ],
)
def test_a_lone_copy_is_refused_whatever_an_outer_launcher_has_left(env):
    assert_one_error(run("project", "d.h5", "v.h5", env=env), 2, "each is alone in MPI")


@pytest.mark.parametrize(
    ("variables", "rank", "size"),
    [
        ("PMI_RANK=0 PMI_SIZE=1 OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2 PMIX_RANK=1", 1, 2),
        ("PMI_RANK=1 PMI_SIZE=2 OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1 PMIX_RANK=0", 1, 2),
        ("PMI_RANK=0 PMI_SIZE=1 PMI_ID=1", 1, None),
        ("PMI_RANK=0 PMI_SIZE=1 PALS_RANKID=0", 0, None),
        ("PMI_RANK=0 PMI_SIZE=1 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2", 0, 1),
        ("PMIX_RANK=0 PMIX_NAMESPACE=slurm.pmix.7.0 SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1", 0, 1),
        ("PMIX_RANK=0 PMIX_NAMESPACE=prterun-1 SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1", 0, None),
    ],
)
def test_the_innermost_launcher_counts(variables, rank, size, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(each.split("=") for each in variables.split()))
    assert launch()[1:] == (rank, size)


def test_mpich_is_not_started_under_a_launcher_that_speaks_only_pmix():
    if is_open_mpi():
        pytest.skip("Open MPI speaks PMIx")
    env = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    assert_one_error(run("project", "d.h5", "v.h5", env=env), 2, "PMIx", "MPICH's own mpirun")


def test_the_child_of_a_rank_runs_alone_but_a_wrapped_rank_does_not():
    job = command("project", "d.h5", "v.h5", "--json")
    wrapper = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:], close_fds=False))"
    for script, ranks in ((wrapper, [2]), (f"from mpi4py import MPI; {wrapper}", [1, 1])):
        done = execute(["mpiexec", "-n", "2", sys.executable, "-c", script, *job])
        assert list(map(int, re.findall(r'"ranks": (\d)', done.stdout))) == ranks, done.stderr
        assert done.stderr.count("runs alone") == ranks.count(1)


def test_a_narrow_cpu_affinity_is_reported():
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs, and a system that binds to them")
    pin, job = f"os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])", ("project", "d.h5", "v.h5")
    assert run(*job, before=pin).stderr == ""
    assert "1 rank of 2 threads" in run(*job, "--threads", 2, before=pin).stderr
    assert run(*job, ranks=2, before=pin).stderr.count("2 ranks of 1 thread") == 1
    assert "CPU affinity" in summary("doctor", ranks=2, before=pin)["notes"][-1]


def test_a_plain_command_in_a_batch_script_needs_no_mpi():
    env = {"SLURM_NTASKS": "8", "SLURM_PROCID": "0", "MPI4PY_LIBMPI": os.devnull}
    summary("project", "d.h5", "v.h5", env=env)
    assert_right("v.h5", D)
    assert "pip install mpich" in summary("doctor", env=env)["notes"][0]
    assert_one_error(run("project", "d.h5", "v.h5", env=env, ranks=2), 2, "no MPI library")


def test_doctor():
    report = summary("doctor", ranks=3)
    assert report["ranks_per_host"] == {socket.gethostname(): 3}
    assert (report["collective"], report["shared_write"], report["ok"]) == ("ok", "ok", True)
    assert ("Open MPI" if is_open_mpi() else "MPICH") in report["mpi_library"]
    assert os.path.isdir(report["cache_folder"])
    done = run("doctor", "--folder", "none")
    assert (done.returncode, os.listdir()) == (1, ["d.h5"])
    assert "to mend: The shared write failed" in done.stdout


def test_progress_in_a_log():
    job, eager = ("project", "d.h5", "v.h5"), {"MPIPROJ_PROGRESS_SECONDS": "0"}
    lines = run(
        *job, ranks=2, env=eager, before="import mpiproj.arrays.blocks as b; b.LAP = 100_000"
    ).stderr.splitlines()
    assert [line.partition(" after")[0] for line in lines] == [
        f"mpiproj: pass 1, filter: {p}%" for p in (50, 100)
    ]
    quiet = run(*job, "--quiet", env=eager)
    assert quiet.stdout + quiet.stderr == ""
    assert run(*job).stderr == ""


@pytest.mark.parametrize("ranks", [0, 2])
def test_progress_on_a_terminal(ranks):
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as screen, open(terminal, "wb") as terminal:
        words = command("project", "d.h5", "v.h5", ranks=ranks)
        assert execute(words, {"MPIPROJ_PROGRESS_SECONDS": "0"}, stderr=terminal).returncode == 0
        assert select.select([screen], [], [], 10)[0]
        assert b"\rpass 1, filter: 100%|" in screen.read(1 << 16)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def slurm():
    """The environment of a SLURM of one node, which binds to cores and listens only on loopback."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "mungekey"))) or os.geteuid():
        pytest.skip("needs root, and Debian's slurm-wlm and munge")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("SLURM listens on the address of the host's name, and that is not loopback here")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        os.chmod(folder, 0o755)
        host, env = socket.gethostname().partition(".")[0], {"SLURM_CONF": f"{folder}/slurm.conf"}
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
            "SlurmUser": getpass.getuser(),
            "AuthInfo": f"socket={folder}/munge.sock",
            "StateSaveLocation": folder,
            "SlurmdSpoolDir": folder,
            "SlurmctldPidFile": f"{folder}/controller.pid",
            "SlurmdPidFile": f"{folder}/node.pid",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_Core",
            "TaskPlugin": "task/affinity",
            "TaskPluginParam": "Cores",
            "MailProg": "/bin/true",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "batch_sched_delay=0",
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs={len(os.sched_getaffinity(0))}",
            "PartitionName": "all Nodes=ALL Default=YES State=UP",
        }
        Path(env["SLURM_CONF"]).write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        subprocess.run(["mungekey", "-c", "-k", f"{folder}/munge.key"], check=True, timeout=30)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        stack.enter_context(
            started(["munged", "-F", "--force", f"--socket={folder}/munge.sock", *files], **quiet)
        )
        wait_for(lambda: os.path.exists(f"{folder}/munge.sock"), 30)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started([daemon, "-D"], env, **quiet))
        wait_for(lambda: "idle" in execute(["sinfo"], env).stdout, 60)
        stack.callback(execute, ["scancel", "--partition=all"], env)
        yield env


def batch_job(env, *words):
    """A job's exit status, output and errors. `sbatch --wait` would look only after 2, 10 and 42 seconds."""
    queued = execute(["sbatch", "--parsable", "-t", "3", "-o", "out", "-e", "errors", *words], env)
    assert queued.returncode == 0, queued.stderr
    job = queued.stdout.strip()
    wait_for(lambda: not execute(["squeue", "--noheader", "--jobs", job], env).stdout, 240)
    record = execute(["scontrol", "show", "job", job], env).stdout
    ended = re.search(r"JobState=(?:COMPLETED|FAILED) .* ExitCode=(\d+):0", record, re.DOTALL)
    assert ended, record
    return int(ended[1]), Path("out").read_text(), without_notice(Path("errors").read_text())


def test_under_slurm(slurm):
    def submit(script, *arguments, options=("-n", "2"), env=None):
        return batch_job(slurm | (env or {}), *options, ROOT / "jobs" / script, *arguments)

    status, out, errors = submit("project.sbatch", "d.h5", "the result.h5", "--radius", "9", "--json")
    assert (status, json.loads(out or "{}").get("ranks"), errors) == (0, 2, "")
    assert_right("the result.h5", D, 9)
    status, _, errors = submit("project.sbatch", "none.h5", "v.h5")
    assert (status, errors.count("cannot read none.h5")) == (2, 1)

    assert_one_error(
        execute(["srun", "-n", "2", "--mpi=none", *command("project", "d.h5", "v.h5")], slurm),
        2,
        "srun --mpi",
    )
    if is_open_mpi():
        return  # the wheel has no PMI-2, and the other scripts launch in the same way
    env = {"MPIPROJ_LAUNCHER": "srun --mpi=pmi2"}
    status, out, errors = submit(
        "project.sbatch", "d.h5", "v.h5", "--json", options=("-n", "1", "-c", "2"), env=env
    )
    assert (status, json.loads(out)["ranks"], json.loads(out)["threads"], errors) == (0, 1, 2, "")
    status, out, errors = submit("project.sbatch", "d.h5", "v.h5", "--json", env=env)
    assert (status, json.loads(out)["ranks"], errors) == (0, 2, "")
    status, out, errors = batch_job(slurm, "-n", "2", "--wrap", "mpiexec -n 2 mpiproj doctor")
    assert (status, "CPU affinity" in out + errors) == (0, True)
    status, out, errors = submit("lasso.sbatch", ROOT / "data/train.libsvm", "model.h5", "--json")
    assert (status, json.loads(out)["ranks"], json.loads(out)["converged"]) == (0, 2, True), errors
    status, out, errors = submit("bench.sbatch", "E3", "-n", "1e4", "--json", options=("-n", "2"))
    assert (status, {row["ranks"] for row in json.loads(out)["suites"]["E3"]["rows"]}) == (0, {2}), errors


@pytest.mark.parametrize(("launcher_name", "cpus"), [("srun", "4"), ("mpiexec", "")])
def test_the_job_script_gives_the_cpus_of_a_task_only_to_srun(launcher_name, cpus, tmp_path):
    stand_in = tmp_path / launcher_name
    stand_in.write_text('#!/bin/sh\nprintf %s "$SRUN_CPUS_PER_TASK"\n')
    stand_in.chmod(0o755)
    env = {"MPIPROJ_LAUNCHER": str(stand_in), "SLURM_CPUS_PER_TASK": "4"}
    done = execute(["bash", ROOT / "jobs/project.sbatch", "d.h5", "v.h5"], env)
    assert (done.returncode, done.stdout) == (0, cpus)


def test_across_two_hosts():
    hosts = {"10.0.0.1": f"mpiproj-{os.getpid()}-1", "10.0.0.2": f"mpiproj-{os.getpid()}-2"}
    first, second = hosts.values()
    if is_open_mpi():
        pytest.skip("the stand-in for ssh is written for MPICH's launcher")

    def ip(*words):
        return subprocess.run(["ip", *words], check=True, capture_output=True, timeout=30).stdout

    with contextlib.ExitStack() as stack:
        for name in hosts.values():
            if not shutil.which("ip") or execute(["ip", "netns", "add", name]).returncode:
                pytest.skip("needs root and iproute2, to make network namespaces")
            stack.callback(ip, "netns", "delete", name)
        ip("link", "add", "v0", "netns", first, "type", "veth", "peer", "name", "v0", "netns", second)
        for address, name in hosts.items():
            ip("-n", name, "address", "add", f"{address}/24", "dev", "v0")
            ip("-n", name, "link", "set", "v0", "up")
            ip("-n", name, "link", "set", "lo", "up")
        for name in hosts.values():
            wait_for(lambda name=name: b"state UP" in ip("-n", name, "link", "show", "v0"), 30)
        shell = Path("enter-host").absolute()
        shell.write_text(
            "#!/bin/bash\nwhile [[ $1 == -* ]]; do shift; done\nnumber=${1##*.}; shift\n"
            f'exec ip netns exec mpiproj-{os.getpid()}-$number unshare -u sh -c "hostname host$number; exec $*"\n'
        )
        shell.chmod(0o755)
        launch = ["ip", "netns", "exec", first, "mpiexec", "-launcher", "ssh", "-launcher-exec", shell]
        launch += ["-iface", "v0", "-hosts", ",".join(hosts), "-n", "2"]

        def across(*arguments):
            with started([*launch, *command(*arguments, "--json")], {"UCX_TLS": "tcp,self"}) as job:
                done = finish(job)
            assert done.returncode == 0, done.stderr
            return json.loads(done.stdout)

        def received():
            return json.loads(ip("-n", first, "-j", "-s", "link", "show", "v0"))[0]["stats64"]["rx"]["bytes"]

        assert len(across("doctor")["ranks_per_host"]) == 2
        save("d.h5", d=(d := np.tile(D, 10)))  # long enough for its sample to stand out on the link
        before = received()
        gathered = across("project", "d.h5", "v.h5", "--radius", "1e5")["gathered"]
        assert received() - before > 0.9 * 8 * gathered / 2 > 100_000
    assert_right("v.h5", d, 1e5)
