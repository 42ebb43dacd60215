#!/usr/bin/env bash
#SBATCH --job-name=mpiproj-project
#
# sbatch [options] jobs/project.sbatch IN OUT [flags of mpiproj project]
# For example:  sbatch --ntasks=32 --time=30 jobs/project.sbatch d.h5 v.h5 --radius 100
set -euo pipefail
command -v mpiproj >/dev/null || { echo "mpiproj is not on the PATH; activate its environment" >&2 && exit 2; }

# The mpiexec that belongs to the installation comes first. MPIPROJ_LAUNCHER names another: "srun --mpi=pmix".
PATH=$(dirname "$(realpath "$(command -v mpiproj)")"):$PATH
read -ra launch <<<"${MPIPROJ_LAUNCHER:-$(command -v mpiexec >/dev/null && echo mpiexec || echo srun)}"
# mpiexec starts a host's ranks from one srun task, which SLURM would bind to one core.
[[ ${launch[0]##*/} == srun ]] || export SLURM_CPU_BIND=none
if ((${SLURM_CPUS_PER_TASK:-1} > 1)); then # or srun and Open MPI would tie all the threads of a rank to one core
    # Only for srun: the one task from which mpiexec starts a host's ranks would get no more CPUs than one rank.
    [[ ${launch[0]##*/} != srun ]] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
    export PRTE_MCA_hwloc_default_binding_policy=none OMPI_MCA_hwloc_base_binding_policy=none
fi
exec "${launch[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} mpiproj project --threads "${SLURM_CPUS_PER_TASK:-1}" "$@"
