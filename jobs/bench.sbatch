#!/usr/bin/env bash
#SBATCH --job-name=mpiproj-bench
#SBATCH --nodes=1
#SBATCH --ntasks=80
#SBATCH --mem=0
#SBATCH --time=8:00:00
#
# sbatch [options] jobs/bench.sbatch [arguments of mpiproj bench]
# With no arguments: the paper's experiments at its own sizes, on 8, 16, ... 80 cores. That needs about 50 GB.
set -euo pipefail
command -v mpiproj >/dev/null || { echo "mpiproj is not on the PATH; activate its environment" >&2 && exit 2; }

# The mpiexec that belongs to the installation comes first. MPIPROJ_LAUNCHER names another: "srun --mpi=pmix".
PATH=$(dirname "$(realpath "$(command -v mpiproj)")"):$PATH
read -ra launch <<<"${MPIPROJ_LAUNCHER:-$(command -v mpiexec >/dev/null && echo mpiexec || echo srun)}"
# mpiexec starts a host's ranks from one srun task, which SLURM would bind to one core.
[[ ${launch[0]##*/} == srun ]] || export SLURM_CPU_BIND=none
mapfile -t counts < <(seq 8 8 "$SLURM_NTASKS")
bench=("${launch[@]}" -n "$SLURM_NTASKS" mpiproj bench --ranks "${counts[@]}" "$SLURM_NTASKS" --repeats 6)

if (($#)); then
    exec "${bench[@]}" "$@"
fi
"${bench[@]}" E1 E3 E4 E5 E10 E11 -n 1e8
"${bench[@]}" E2 -n 1e9
"${bench[@]}" E6 E7 E8 E9
