# Sourced by the files here. SLURM runs a copy of a job script, so HPCFRAC_SLURM names this folder.

HPCFRAC_SLURM=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export HPCFRAC_SLURM
source "$HPCFRAC_SLURM/site.sh"
export PATH=$HPCFRAC_VENV/bin:$PATH
set -euo pipefail

# These filter the jobs that squeue and scancel see, even those that are named by their number.
unset "${!SQUEUE_@}" "${!SCANCEL_@}"

# solve OUT.nc PROBLEM.toml [ARGS]: run on the job's ranks, and requeue the job until it is done.
solve() {
    local output=$1 left walltime=() status=0
    shift
    left=$(job_field %L)
    if [[ $left =~ ^[0-9] ]]; then
        walltime=(--walltime "$left")
    elif [ -z "$left" ]; then
        echo "squeue gave no time limit, so the run stops only on a signal" >&2
    fi
    on_ranks hpcfrac run -o "$output" --checkpoint "${output%.nc}.checkpoint" \
        --threads "${SLURM_CPUS_PER_TASK:-1}" ${walltime[@]+"${walltime[@]}"} "$@" || status=$?
    if [ $status = 75 ]; then requeue; fi
    return $status
}

requeue() {
    local state
    state=$(job_field %T)
    if [ "${SLURM_RESTART_COUNT:-0}" -ge "$HPCFRAC_MAX_REQUEUES" ]; then
        echo "not requeued after $HPCFRAC_MAX_REQUEUES times; submit it again to go on" >&2
    elif [ "$state" != RUNNING ]; then # a job that was cancelled stays so
        echo "not requeued, as the job's state is ${state:-unknown}; submit it again to go on" >&2
    elif ! scontrol requeue "$(own_job)"; then
        echo "not requeued, as scontrol refused; submit it again to go on" >&2
    fi
}

# on_ranks COMMAND...: run it on all the job's ranks, which get any SIGUSR1 that the job gets.
on_ranks() {
    local launcher child signalled=yes asked= status
    read -ra launcher <<<"$HPCFRAC_LAUNCHER"

    # For srun, and for the srun within an mpiexec. It does not take these over from the job.
    export SLURM_EXPORT_ENV=ALL SRUN_EXPORT_ENV=ALL SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
    # Killing the other ranks at the first one's exit would hide their 75. They get a minute
    # instead, which still ends a job whose ranks wait for one that has crashed.
    export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=${SLURM_WAIT:-60}

    # SIGTERM reaches this shell too, which must outlive the ranks to learn how they ended.
    trap 'signalled=yes' TERM
    trap 'signalled=yes asked=yes; kill -USR1 "${child:-}" 2>/dev/null || true' USR1
    "${launcher[@]}" -n "$(job_ranks)" "$@" &
    child=$!
    if [ "${launcher[0]##*/}" != srun ]; then exec 9> >(relay_signal); fi
    while [ -n "$signalled" ]; do # a signal cuts the wait short
        signalled= status=0
        wait $child || status=$?
    done
    child=
    exec 9>&-
    # The signal may have killed ranks that were still starting, or an mpiexec that was ending.
    if [ -n "$asked" ] && [ $status != 0 ]; then return 75; fi
    return $status
}

# scancel --signal reaches job steps only, and the ranks that an mpiexec forks are in none. So an
# idle step, which lasts as long as its input, catches SIGUSR1 and passes it to the job's shell.
relay_signal() {
    local status=0
    srun --job-name=hpcfrac-signal --overlap --nodes=1 --ntasks=1 --mem=0 --mpi=none \
        cat >/dev/null 2>&1 || status=$?
    if [ $status -gt 128 ]; then
        if [ "$(kill -l $status)" = USR1 ]; then kill -USR1 $$; fi
    elif [ $status != 0 ]; then
        echo "srun started no step for signals; use scancel --batch --signal=USR1 on this job" >&2
    fi
}

# Only the --ntasks options set SLURM_NTASKS. The tasks of each node are listed as "64(x2),32".
job_ranks() {
    local groups=${SLURM_NTASKS:-${SLURM_TASKS_PER_NODE:-1}}
    groups=${groups//(x/*}
    groups=${groups//)/}
    echo $((${groups//,/+}))
}

# job_field FORMAT: what squeue says of this job, or nothing.
job_field() {
    squeue --all --noheader --jobs "$(own_job)" --format "%A $1" |
        awk -v job="$SLURM_JOB_ID" '$1 == job { print $2 }' || true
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

# queue [SBATCH OPTIONS]... SCRIPT [ARGS]: sbatch, with this environment but not the size of a
# job that this shell may be in. A job that asks for no size gets one rank, even on a whole node.
queue() {
    local size=(--ntasks=1) option
    for option in ${options[@]+"${options[@]}"}; do
        case $option in --node* | --ntasks* | --exclusive*) size=() ;; esac
    done
    env -u SLURM_NTASKS -u SLURM_NPROCS -u SLURM_CPUS_PER_TASK \
        sbatch --export=ALL ${size[@]+"${size[@]}"} "$@"
}

# sweep_log OFFSET INDEX: the log of a task in an array that follows OFFSET earlier tasks.
sweep_log() {
    if [ "$1" = 0 ]; then echo "$2.out"; else echo "$1+$2.out"; fi
}

usage() {
    sed -n '2,/^source /s/^# \{0,1\}//p' "$0" >&2
    exit 2
}
