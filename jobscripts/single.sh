#!/usr/bin/env bash
# One allocation. The run stops itself, with a checkpoint, before the time is up.
# To continue it, submit this again. `dream-mpi submit --max-restarts 0` fills it in for you.
#SBATCH --job-name=dream
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

launcher=(srun)  # --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI; or mpirun
command=(python -m dream_mpi run.toml)

# In SLURM 22.05 and 23.02, srun does not inherit --cpus-per-task.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

exec "${launcher[@]}" "${command[@]}"
