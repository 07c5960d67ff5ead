#!/usr/bin/env bash
# A job that requeues itself until the run is finished. `dream-mpi submit` fills it in for you.
#SBATCH --job-name=dream
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append

launcher=(srun)  # --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI; or mpirun
command=(python -m dream_mpi run.toml)
output=out  # the run's output folder
max_restarts=20

saved_evaluations() { grep -s '"evaluations"' "$output/checkpoint/manifest.json"; }
before=$(saved_evaluations)

# In SLURM 22.05 and 23.02, srun does not inherit --cpus-per-task.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# Intel's mpirun is a shell script that dies of USR1. The launcher behind it does not.
found=$(command -v "${launcher[0]}")
if [[ $found =~ /mpi(run|exec)$ && -x ${found%/*}/mpiexec.hydra ]] && grep -Iq . "$found"; then
    launcher[0]=${found%/*}/mpiexec.hydra
fi

# The launcher's status may be that of a kill, as with KillOnBadExit, so rank 0 writes its own here.
export DREAM_MPI_STATUS_FILE=$PWD/.dream-mpi-$SLURM_JOB_ID.status
rm -f "$DREAM_MPI_STATUS_FILE"

# SLURM's warning comes to this shell, and both srun and mpirun pass it on to the ranks.
# TERM reaches the ranks by itself. The shell only has to survive it.
"${launcher[@]}" "${command[@]}" &
run=$!
trap 'interrupted=1; kill -USR1 "$run" 2>/dev/null' USR1
trap 'interrupted=1' TERM
interrupted=1
while [ -n "$interrupted" ]; do  # a trap ends `wait` early
    interrupted=
    wait "$run"
    status=$?
done
[ ! -s "$DREAM_MPI_STATUS_FILE" ] || read -r status < "$DREAM_MPI_STATUS_FILE"
rm -f "$DREAM_MPI_STATUS_FILE"

give_up() { echo "Not requeueing: $1." >&2; exit "$status"; }
case $status in
    0) exit 0 ;;
    2) give_up "the input has an error" ;;
    75) ;;
    *) [ "$(saved_evaluations)" != "$before" ] ||
           give_up "status $status, and no progress. If MPI failed, try: srun dream-mpi doctor" ;;
esac
[ "${SLURM_RESTART_COUNT:-0}" -lt "$max_restarts" ] || give_up "restarted $max_restarts times"

# Name this task alone, since a plain id could mean a whole job array.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}
# scancel also leads to a clean stop, so check that the job was not cancelled.
scontrol show job "$job" | grep -Eq 'JobState=RUNNING|Reason=TimeLimit' || give_up "cancelled"
echo "Requeueing after status $status."
scontrol requeue "$job"
exit "$status"
