#!/usr/bin/env bash
# The last step of slurm/sweep: DIR/sweep.csv. It fails if a task has no complete result.
#SBATCH --job-name=hpcfrac-gather
source "${HPCFRAC_SLURM:-slurm}/common.sh"

size=${3:-$2} results=() status=0
for task in $(seq "$2"); do
    if [ -e "$1/$task.nc" ]; then
        results+=("$1/$task.nc")
        continue
    fi
    offset=$(((task - 1) / size * size))
    echo "task $task has no complete result; see $1/$(sweep_log $offset $((task - offset)))" >&2
    status=3
    if [ -e "$1/$task.partial.nc" ]; then results+=("$1/$task.partial.nc"); fi
done
if [ ${#results[@]} -gt 0 ]; then hpcfrac gather -o "$1/sweep.csv" "${results[@]}"; fi
exit $status
