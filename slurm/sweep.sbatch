#!/usr/bin/env bash
# One task of slurm/sweep: the setting on its line of DIR/plan.txt.
#SBATCH --job-name=hpcfrac-sweep
#SBATCH --requeue
#SBATCH --open-mode=append
source "${HPCFRAC_SLURM:-slurm}/common.sh"

folder=$1
shift
task=$((${HPCFRAC_SWEEP_OFFSET:-0} + SLURM_ARRAY_TASK_ID))
output=$folder/$task.nc
[ -e "$output" ] || solve "$output" "$@" --set "$(sed -n "${task}p" "$folder/plan.txt")"
