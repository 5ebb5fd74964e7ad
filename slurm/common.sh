# Sourced by the files here. SLURM runs a copy of a job script, so HPCFRAC_SLURM names this folder.

HPCFRAC_SLURM=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export HPCFRAC_SLURM
source "$HPCFRAC_SLURM/site.sh"
export PATH=$HPCFRAC_VENV/bin:$PATH
set -euo pipefail

# solve OUT.nc PROBLEM.toml [ARGS]: run on the job's ranks, and requeue the job until it is done.
solve() {
    local output=$1 launcher left walltime=() status=0
    shift
    read -ra launcher <<<"$HPCFRAC_LAUNCHER"
    left=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format '%A %L' |
        awk -v job="$SLURM_JOB_ID" '$1 == job { print $2 }') || true
    if [[ $left =~ ^[0-9] ]]; then walltime=(--walltime "$left"); fi

    # SIGTERM reaches this shell too, which must outlive the ranks to learn how they ended.
    trap : TERM USR1
    SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} "${launcher[@]}" -n "${SLURM_NTASKS:-1}" \
        hpcfrac run -o "$output" --checkpoint "${output%.nc}.checkpoint" \
        --threads "${SLURM_CPUS_PER_TASK:-1}" ${walltime[@]+"${walltime[@]}"} "$@" || status=$?
    if [ $status != 75 ]; then return $status; fi

    if [ "${SLURM_RESTART_COUNT:-0}" -ge "$HPCFRAC_MAX_REQUEUES" ]; then
        echo "not requeued after $HPCFRAC_MAX_REQUEUES times; submit it again to go on" >&2
    elif [ "$(squeue --noheader --jobs "$(own_job)" --format %T)" = RUNNING ]; then
        scontrol requeue "$(own_job)"  # a job that was cancelled is not running, and stays so
    fi
    return 75
}

# The number of an array's last task names the whole array, so a task goes by its index.
own_job() {
    if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
        echo "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    else
        echo "$SLURM_JOB_ID"
    fi
}

# Split a command line into sbatch's leading --option=value words and the rest.
split_arguments() {
    options=()
    while [[ ${1:-} == --* && $1 != --help ]]; do
        options+=("$1")
        shift
    done
    arguments=("$@")
}

usage() {
    sed -n '2,/^source /s/^# \{0,1\}//p' "$0" >&2
    exit 2
}
