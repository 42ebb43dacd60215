#!/usr/bin/env bash
# Set up, then run all tests: those of one process, and those of tests/mpi on 1 to 4 ranks.
#   jobs/test.sh --quick     a broad sample, in one to two minutes once the kernels are compiled
#   jobs/test.sh --mpi       only the tests of faults and launchers, and tests/mpi on 3 ranks
#   jobs/test.sh --peers     only the adapters for other packages, the benchmarks' use of them, the docstrings and the README
#   jobs/test.sh --frameworks  only the tests of PyTorch and JAX, after installing both; the others skip them
#   jobs/test.sh --bounds    only the tests of the kernels' padding, with numba checking every index
#   jobs/test.sh ARGUMENTS   plain pytest with these arguments
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
if [[ ${1-} == --frameworks ]]; then set_up test,test-frameworks; else set_up test; fi
cd "$root"
unset PYTHONDONTWRITEBYTECODE # the tests start hundreds of processes

# Tests take from a millisecond to a minute, so a worker that runs out takes over some of another's.
in_one_process() {
    python -m pytest -q -n "${MPIPROJ_TEST_WORKERS:-2}" --dist worksteal "$@"
}

# on_ranks COUNT ARGUMENTS
# With `-m mpi4py` and -x, an assert that fails on one rank ends all of them. Only rank 0 reports success.
on_ranks() {
    echo "${*:2} with mpiexec -n $1"
    # shellcheck disable=SC2016
    MPIEXEC_TIMEOUT=900 mpiexec -n "$1" bash -c '
        [[ ${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-0}} == 0 ]] || quieter=-q
        exec python -m mpi4py -m pytest -q ${quieter-} -x -p no:cacheprovider --with-mpi "$@"' bash "${@:2}"
}

case ${1-} in
    "")
        in_one_process --ignore tests/mpi
        for ranks in 1 2 3 4; do on_ranks "$ranks" tests/mpi; done
        ;;
    --quick)
        in_one_process --ignore tests/mpi -m "quick and not slow"
        on_ranks 2 tests/mpi -m "quick and not slow"
        ;;
    --mpi)
        in_one_process tests/cli/test_{faults,launching}.py
        on_ranks 3 tests/mpi
        ;;
    --peers) in_one_process tests/test_{interop,docs}.py -k "test_interop or docstrings or README" ;;
    --frameworks)
        MPIPROJ_REQUIRE_FRAMEWORKS=1 in_one_process tests/frameworks tests/test_{docs,pickles}.py -k "torch or jax or frameworks or README"
        ;;
    --bounds) NUMBA_BOUNDSCHECK=1 python -m pytest -q tests/kernels/test_padding.py ;;
    *) exec python -m pytest "$@" ;;
esac
