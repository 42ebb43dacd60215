#!/usr/bin/env bash
# Set up, then project the sample on RANKS ranks (default 2) and verify the result.
# Given arguments, run `mpiproj` with them on those ranks instead:  jobs/local.sh project in.h5 out.h5
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up ""

launch=(mpiexec -n "${RANKS:-2}" mpiproj)
if (($#)); then
    exec "${launch[@]}" "$@"
fi
cd "$root"
mkdir -p out
"${launch[@]}" project data/sample.h5 out/sample-result.h5
"${launch[@]}" verify data/sample.h5 out/sample-result.h5
