#!/usr/bin/env bash
#SBATCH --job-name=mpiproj-lasso
#
# sbatch [options] jobs/lasso.sbatch DATA OUT [flags of mpiproj lasso]
# For example:  sbatch --ntasks=32 --time=30 jobs/lasso.sbatch train.txt.bz2 model.h5 --radius 2
set -euo pipefail
command -v mpiproj >/dev/null || { echo "mpiproj is not on the PATH; activate its environment" >&2 && exit 2; }

# The mpiexec that belongs to the installation comes first. MPIPROJ_LAUNCHER names another: "srun --mpi=pmix".
PATH=$(dirname "$(realpath "$(command -v mpiproj)")"):$PATH
read -ra launch <<<"${MPIPROJ_LAUNCHER:-$(command -v mpiexec >/dev/null && echo mpiexec || echo srun)}"
# mpiexec starts a host's ranks from one srun task, which SLURM would bind to one core.
[[ ${launch[0]##*/} == srun ]] || export SLURM_CPU_BIND=none
exec "${launch[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} mpiproj lasso "$@"
