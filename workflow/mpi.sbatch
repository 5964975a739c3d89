#!/usr/bin/env bash
# A whole run in one MPI allocation, from an environment in which `delens` works:
#
#   sbatch --ntasks 129 --time 4:00:00 --account MINE workflow/mpi.sbatch CONFIG DIR [--set …]
#
# Rank 0 hands out the work. `delens run CONFIG --out DIR --dry-run` gives the core-hours, and the
# memory of one rank. Set LAUNCHER=srun if your site's MPI starts that way.
#
#SBATCH --job-name=delens
#SBATCH --ntasks=33
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
set -u
config=${1:?give a config or a preset} out=${2:?give the folder of the run}
shift 2

# Two minutes before the time limit, save the checkpoints. Submitting again carries on from them.
trap 'delens cancel "$out"; exit 143' USR1

# One dead rank ends them all, so start again a few times.
for _ in 1 2 3; do
    ${LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" delens run "$config" --out "$out" --mpi "$@" &
    wait $! && exit 0
    status=$?
    [[ $status == 2 || -e $out/state/cancelled ]] && break  # bad input, or stopped on purpose
done
exit "$status"
