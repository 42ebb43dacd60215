#!/usr/bin/env bash
# Set up, then run all tests: those of one process, and those of tests/mpi on 1 to 4 ranks.
#   jobs/test.sh --mpi       only the tests of faults and launchers, and tests/mpi on 2 and 3 ranks
#   jobs/test.sh ARGUMENTS   plain pytest with these arguments
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up test
cd "$root"
unset PYTHONDONTWRITEBYTECODE # the tests start hundreds of processes

counts=(1 2 3 4)
if [[ ${1-} == --mpi ]]; then
    counts=(2 3)
    python -m pytest -q -n 2 tests/cli/test_faults.py tests/cli/test_launching.py
elif (($#)); then
    exec python -m pytest "$@"
else
    python -m pytest -q -n 2 --ignore tests/mpi
fi

# With `-m mpi4py` and -x, an assert that fails on one rank ends all of them. Only rank 0 reports success.
for ranks in "${counts[@]}"; do
    echo "tests/mpi with mpiexec -n $ranks"
    # shellcheck disable=SC2016
    MPIEXEC_TIMEOUT=900 mpiexec -n "$ranks" bash -c '
        [[ ${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-0}} == 0 ]] || quieter=-q
        exec python -m mpi4py -m pytest -q ${quieter-} -x -p no:cacheprovider --with-mpi tests/mpi'
done
