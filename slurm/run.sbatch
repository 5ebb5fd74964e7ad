#!/usr/bin/env bash
# One run that requeues itself until it is done. slurm/submit passes the site's settings to it.
#SBATCH --job-name=hpcfrac
#SBATCH --requeue
#SBATCH --open-mode=append
source "${HPCFRAC_SLURM:-slurm}/common.sh"

output=$(basename "${1%.*}").nc
previous=
for word in "$@"; do
    case $previous in -o | --output) output=$word ;; esac
    case $word in --output=*) output=${word#*=} ;; esac
    previous=$word
done
solve "$output" "$@"
