#!/usr/bin/env bash
# Runs a scan on a fixed allocation, and requeues itself before the time limit until the scan is finished.
#
#   sbatch --nodes=4 --cpus-per-task=32 --mem-per-cpu=2G deploy/slurm/scan.sbatch genes --sumstats ... --out DIR
#   sbatch --mem=16G deploy/slurm/scan.sbatch resume DIR --precision 0.01
#
# Submit it from a folder that all nodes share. It reads these variables:
#   DEEPTAIL               the program                              (deeptail)
#   DEEPTAIL_HOST          the address at which nodes reach this one (its host name)
#   DEEPTAIL_MAX_RESTARTS  the most times that the job is requeued  (100)
#
# It asks for no memory itself, since sbatch would then refuse the other way of asking.
#
#SBATCH --job-name=deeptail
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
#SBATCH --output=deeptail-%j.log

set -u
driver='' scheduler='' warned='' ended='' idle=''

# First, because SLURM's warning can come at any moment.
trap 'warned=yes; [[ $driver ]] && kill -USR1 "$driver" 2>/dev/null' USR1
trap 'ended=yes; [[ $driver ]] && kill -TERM "$driver" 2>/dev/null' TERM
trap 'idle=yes; [[ $driver ]] && kill -TERM "$driver" 2>/dev/null' USR2

if [[ -z ${SLURM_JOB_ID:-} || $# -eq 0 ]]; then
    echo "usage: sbatch [sbatch options] scan.sbatch COMMAND [deeptail options]" >&2
    exit 2
fi
deeptail=${DEEPTAIL:-deeptail}
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# A job that is submitted from within another inherits that one's memory, binding, layout and count of restarts. srun
# would refuse them. Nor should the workers get the defaults that a user has set for other steps.
unset "${!SLURM_MEM_PER_@}" "${!SLURM_CPU_BIND@}" "${!SLURM_MEM_BIND@}" "${!SLURM_STEP@}" "${!SRUN_@}" \
    SLURM_{DISTRIBUTION,HOSTFILE,ARBITRARY_NODELIST,TRES_PER_TASK,TIMELIMIT,SIGNAL}
job=$(scontrol show job "$SLURM_JOB_ID")
restarts=${SLURM_RESTART_COUNT:-0}
[[ $job =~ \ Restarts=([0-9]+) ]] && restarts=${BASH_REMATCH[1]}
if [[ $job =~ MinMemory(Node|CPU)=([0-9.]+)([MGT]) ]]; then
    export "SLURM_MEM_PER_${BASH_REMATCH[1]^^}=$(
        awk "BEGIN { print int(${BASH_REMATCH[2]} * 1024 ^ (index(\"MGT\", \"${BASH_REMATCH[3]}\") - 1)) }"
    )"
fi

out='' previous=''
[[ $1 == demo ]] && out=deeptail-demo
[[ $1 == resume && ${2:--} != -* ]] && out=$2
for argument; do
    [[ $previous == --out ]] && out=$argument
    [[ $argument == --out=* ]] && out=${argument#--out=}
    previous=$argument
done
# What changes whenever a batch is done. It is empty before the first.
progress() {
    local counts
    counts=$("$deeptail" status "$out" --json 2>/dev/null | grep -oE '"(round|hypotheses|pending|draws)": [0-9]+')
    [[ $counts =~ hypotheses\":\ ([0-9]+).*pending\":\ ([0-9]+) ]] || return
    ((BASH_REMATCH[1] > BASH_REMATCH[2])) && echo "$counts"
}

# A requeued job keeps its number, and must not find the address of its earlier scheduler.
private=$PWD/.deeptail-$SLURM_JOB_ID-$restarts
clean_up() {
    [[ $scheduler ]] && kill "$scheduler" 2>/dev/null
    scheduler=''
    rm -rf "$private"
}
trap clean_up EXIT

# A node's task starts a worker for each of its cores, and is started again whenever it ends.
keep_working() {
    local node=$1 pause=2 began failing
    while [[ -d $private ]]; do
        began=$SECONDS
        rm -f "$private/failing.$node"
        # srun does not inherit --cpus-per-task in every version, and does inherit a site's SBATCH_EXPORT=NONE.
        if srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$SLURM_CPUS_PER_TASK" --export=ALL --quiet \
            "$deeptail" cluster worker "$private/scheduler.json" --tls "$private" || ((SECONDS - began > 300)); then
            pause=2
        else
            pause=$((pause < 256 ? 2 * pause : pause))
        fi
        if ((pause >= 16)) && touch "$private/failing.$node" 2>/dev/null; then
            failing=("$private"/failing.*)
            ((${#failing[@]} == ${#nodes[@]})) && kill -USR2 $$
        fi
        sleep "$pause"
    done
}

scan() {
    "$deeptail" cluster keys "$private" || return
    "$deeptail" cluster scheduler --host "${DEEPTAIL_HOST:-$(hostname)}" --port 0 \
        --tls "$private" --scheduler-file "$private/scheduler.json" &
    scheduler=$!
    for node in "${nodes[@]}"; do
        keep_working "$node" &
    done

    [[ $warned$ended ]] && return 75
    "$deeptail" "$@" --scheduler "$private/scheduler.json" --tls "$private" &
    driver=$!
    # A signal ends `wait` early, while the driver is still saving.
    while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
    wait "$driver"
}

before=$(progress)
scan "$@"
status=$?
clean_up

# After SIGTERM the job was cancelled, or SLURM is requeueing it already. A status above 128 with a warning means
# that the warning came before Python had started.
if [[ $ended ]] || ! { ((status == 75)) || { [[ $warned$idle ]] && ((status > 128)); }; }; then
    exit "$status"
elif [[ $idle ]]; then
    echo "job $SLURM_JOB_ID stops, as on every node the workers have failed three times in a row; see why above" >&2
    exit 1
elif [[ $out && $(progress) == "$before" ]]; then
    echo "job $SLURM_JOB_ID made no progress, so it is not requeued. If the log above shows no fault, give it more" \
        "time: enough to read the inputs and finish a task" >&2
    exit 1
elif ((restarts < ${DEEPTAIL_MAX_RESTARTS:-100})); then
    echo "requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "job $SLURM_JOB_ID has been requeued $restarts times; submit it again to go on" >&2
fi
exit "$status"
