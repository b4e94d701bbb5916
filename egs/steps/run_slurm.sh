#!/usr/bin/env bash
# Usage: run_slurm.sh [options] [JOB=1:N] LOG COMMAND...
# Runs jobs on a Slurm cluster, with the interface of Kaldi's run.pl: submits JOB=1:N as a job array,
# waits, submits the tasks that failed again, and names those that fail every time. The nodes must
# see this directory, the working directory and LOG's under the same paths.
#   --retries N       further tries for a task that fails or is killed [2]
#   --max-jobs-run N  tasks that may run at once [no limit]
#   --num-threads N   processors for each task [1]
#   --gpu N           GPUs for each task [0]
#   --NAME VALUE      any other option of sbatch: --mem 2G, --time 60, --partition short ...
#   -p NAME, -A NAME  the partition and the account; other short options are GridEngine's, and ignored

set -eo pipefail
# shellcheck source=egs/steps/runner.sh
. "$(dirname "$0")/runner.sh"
say() { printf 'run_slurm.sh: %s\n' "$*" >&2; }

retries=2 options=() asked_clusters=${SBATCH_CLUSTERS:-$SLURM_CLUSTERS}
take_option() {
  case $1 in --retries | --num-threads | --gpu) require_number "$1" "$2" ;; esac
  case $1 in
    --retries) retries=$2 ;;
    --num-threads) options+=("--cpus-per-task=$2") ;;
    --gpu) [ "$2" = 0 ] || options+=("--gres=gpu:$2") ;;
    --config) die "--config is not read; give the options of sbatch themselves, such as --mem 2G" ;;
    --cluster | --clusters) asked_clusters=$2 options+=("--clusters=$2") ;;
    --*) options+=("$1=$2") ;;
    -p | -A) options+=("$1" "$2") ;;
    *) say "ignoring $1 $2, as run.pl does; sbatch's options have long names, such as --mem 2G" ;;
  esac
}
parse_runner_arguments "$@"
if [ -n "$max_jobs_run" ]; then options+=(--dependency=singleton); fi # arrays go one by one
command -v sbatch >/dev/null || die "sbatch is not on PATH; without Slurm, use run_local.sh"
local_runner=$(cd "$(dirname "$0")" && pwd)/run_local.sh

# slurm CLUSTER PROGRAM ARGUMENT...: asks that cluster, or the local one if CLUSTER is empty. The
# user's defaults for squeue and scancel are dropped, since they could hide our jobs.
slurm() (
  unset "${!SQUEUE_@}" "${!SCANCEL_@}" SLURM_CLUSTERS
  exec "$2" ${1:+"--clusters=$1"} "${@:3}"
)

# log_of TASK: the name that run_local.sh gives the task's log.
log_of() {
  local file=${log##*/}
  if [ -z "$name" ]; then
    printf '%s\n' "$log"
  elif [[ $file == *"$name"* ]]; then
    printf '%s\n' "${log%"$file"}${file//$name/$1}"
  else
    printf '%s\n' "${log//$name/$1}"
  fi
}

# The queue directory gets each array's script, each task's exit status, and what Slurm says.
queue=$(dirname -- "$(log_of "$first")")
queue=$(mkdir -p -- "$queue" && cd -- "$queue" && mktemp -d "$PWD/slurm.XXXXXXXX") ||
  die "cannot write beside $log"
label=${log##*/}
label=${label//[^A-Za-z0-9_.-]/_}.${queue##*.}
used_clusters=() # those that took an array; an empty name is the local one

# Jobs are cancelled by their unique name, which covers one that sbatch has not yet told us of.
cancel() {
  local cluster asked
  trap '' INT TERM HUP
  IFS=, read -ra asked <<<"$asked_clusters"
  while read -r cluster; do
    slurm "$cluster" scancel --quiet --name="$label" </dev/null || true
  done < <(printf '%s\n' "${used_clusters[@]}" "${asked[@]}" | sort -u)
}
trap cancel EXIT
for signal in INT TERM HUP; do
  # shellcheck disable=SC2064
  trap "cancel; trap - EXIT $signal; kill -$signal \$\$" $signal
done

# submit TRY TASK...: as one array. Its indices count from 0, so that any task number will do.
submit() {
  local try=$1 script=$queue/array.$1.$2.sh output=${queue//%/%%}/$1.%A_%a.out id
  shift
  [[ $queue != *\\* ]] || output=/dev/null # Slurm cannot name a path with a backslash
  # shellcheck disable=SC2016
  {
    printf '#!/usr/bin/env bash\ntasks=(%s)\ntask=${tasks[SLURM_ARRAY_TASK_ID]}\n' "$*"
    printf 'status=%q/%s.$task.status\n' "$queue" "$try"
    printf 'cd %q && %q %s' "$PWD" "$local_runner" "${name:+$name=\$task}"
    printf ' %q' "$log" "${command[@]}"
    printf '\ncode=$?\necho $code >"$status.part" && mv "$status.part" "$status"\nexit $code\n'
  } >"$script"
  id=$(sbatch --parsable --export=ALL --no-requeue --output="$output" "${options[@]}" \
    --job-name="$label" --array="0-$(($# - 1))${max_jobs_run:+%$max_jobs_run}" "$script") ||
    die "sbatch refused the jobs for $log; see its message above"
  if [[ $id == *\;* ]]; then used_clusters+=("${id##*;}"); else used_clusters+=(''); fi
}

# unfinished: the states of our jobs that may yet run or write. Fails if any cluster does not answer.
unfinished() {
  local cluster over='BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY'
  printf '%s\n' "${used_clusters[@]}" | sort -u | while read -r cluster; do
    slurm "$cluster" squeue --noheader --all --states=all --name="$label" --format=%T || exit
  done | awk -v over="^($over|PREEMPTED|TIMEOUT|CLUSTER:)\$" 'NF && $1 !~ over'
}

# await TRY: until every task has left its status, or Slurm says that all are over. Files are cheap
# to look at; the controller is asked less and less often, and may be away for ten minutes.
await() {
  local at=0 pause=1 ask=$((SECONDS + 1)) answered=$SECONDS left gone=''
  while :; do
    while [[ $at -lt ${#tasks[@]} && -f $queue/$1.${tasks[at]}.status ]]; do at=$((at + 1)); done
    [ $at -lt ${#tasks[@]} ] || return 0
    if [ -n "$gone" ]; then
      [ $SECONDS -lt $((gone + 3)) ] || return 0
      touch "$queue/wake" && rm "$queue/wake" # makes NFS list the directory afresh
    elif [ $SECONDS -ge $ask ]; then
      if left=$(unfinished 2>"$queue/squeue.err"); then
        answered=$SECONDS
        [ -n "$left" ] || gone=$SECONDS
      elif [ $SECONDS -gt $((answered + 600)) ]; then
        die "squeue has failed for ten minutes: $(tail -n 1 "$queue/squeue.err")"
      fi
      ask=$((SECONDS + pause)) pause=$((pause < 30 ? pause + 1 : 30))
    fi
    sleep 0.2
  done
}

# The longest array that the first cluster asked for takes.
most=$(slurm "${asked_clusters%%,*}" scontrol show config 2>/dev/null |
  awk '$1 == "MaxArraySize" { print $3 }') || true
[[ $most =~ ^[1-9][0-9]*$ ]] || most=1000
tasks=()
for ((task = first; task <= last; task++)); do tasks+=("$task"); done

for ((try = 1; ; try++)); do
  for ((at = 0; at < ${#tasks[@]}; at += most)); do submit $try "${tasks[@]:at:most}"; done
  await $try
  failed=()
  for task in "${tasks[@]}"; do
    ending="was killed"
    if [ -f "$queue/$try.$task.status" ]; then
      read -r code <"$queue/$try.$task.status"
      [ "$code" != 0 ] || continue
      ending=failed
    fi
    failed+=("$task") file=$(log_of "$task")
    if [ $try -gt "$retries" ]; then
      say "task $task $ending on try $try, the last; its log is $file"
    else
      [ ! -f "$file" ] || mv -- "$file" "$file.try$try"
      say "task $task $ending on try $try and will run again; its log was $file.try$try"
    fi
  done
  [ ${#failed[@]} -gt 0 ] || break
  [ $try -le "$retries" ] ||
    die "${#failed[@]} of $((last - first + 1)) tasks failed: ${failed[*]}; Slurm's own messages are in $queue"
  tasks=("${failed[@]}")
done
trap - EXIT
rm -rf "$queue" 2>/dev/null || true # NFS keeps a file that Slurm still has open
