#!/usr/bin/env bash
# One task of slurm/sweep: the setting on its line of DIR/plan.txt.
#SBATCH --job-name=hpcfrac-sweep
#SBATCH --requeue
#SBATCH --open-mode=append
source "${HPCFRAC_SLURM:-slurm}/common.sh"

folder=$1
shift
output=$folder/$SLURM_ARRAY_TASK_ID.nc
[ -e "$output" ] || solve "$output" "$@" --set "$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$folder/plan.txt")"
