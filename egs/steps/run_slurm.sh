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

set -eo pipefail
say() { printf 'run_slurm.sh: %s\n' "$*" >&2; }
die() {
  printf 'ERROR (run_slurm.sh) %s\n' "$*" >&2
  exit 1
}
usage() { sed -n '2,/^$/s/^# \{0,1\}//p' "$0"; }

retries=2 throttle='' name='' first=1 last=1 options=()
case $1 in -h | --help) usage && exit 0 ;; esac
while [ $# -gt 2 ]; do
  if [[ $1 =~ ^([A-Za-z_][A-Za-z0-9_]*)=([0-9]+)(:([0-9]+))?$ ]]; then
    name=${BASH_REMATCH[1]} first=$((10#${BASH_REMATCH[2]}))
    last=$((10#${BASH_REMATCH[4]:-$first}))
    shift
    continue
  fi
  case $1 in
    --*=*) option=${1%%=*} value=${1#*=} && shift ;;
    --*) option=$1 value=$2 && shift 2 ;;
    *) break ;;
  esac
  option=${option//_/-}
  if [[ $option =~ ^--(retries|max-jobs-run|num-threads|gpu)$ && ! $value =~ ^(0|[1-9][0-9]*)$ ]]; then
    die "$option takes a whole number, not '$value'"
  fi
  case $option in
    --retries) retries=$value ;;
    --max-jobs-run) throttle=%$value options+=(--dependency=singleton) ;; # arrays go one by one
    --num-threads) options+=("--cpus-per-task=$value") ;;
    --gpu) [ "$value" = 0 ] || options+=("--gres=gpu:$value") ;;
    --config) die "--config is not read; give the options of sbatch themselves, such as --mem 2G" ;;
    *) options+=("$option=$value") ;;
  esac
done
if [[ $# -lt 2 || $first -gt $last || ($first -lt $last && $1 != *"$name"*) ]]; then
  usage >&2
  exit 1
fi
command -v sbatch >/dev/null || die "sbatch is not on PATH; without Slurm, use run_local.sh"
log=$1 command=("${@:2}") local_runner=$(cd "$(dirname "$0")" && pwd)/run_local.sh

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
label=${label//[^A-Za-z0-9_.-]/_}.${queue##*.} submitted=()

cancel() { [ ${#submitted[@]} -eq 0 ] || scancel --quiet "${submitted[@]}" || true; }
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
    --job-name="$label" --array="0-$(($# - 1))$throttle" "$script") ||
    die "sbatch refused the jobs for $log; see its message above"
  submitted+=("${id%%;*}")
}

# await TRY: until every task has left its status, or Slurm has none of them left. Files are cheap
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
      if left=$(env -u SQUEUE_STATES -u SQUEUE_PARTITION \
        squeue --noheader --all --name="$label" --format=%i 2>"$queue/squeue.err"); then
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

most=$(scontrol show config 2>/dev/null | awk '$1 == "MaxArraySize" { print $3 }') || true
[[ $most =~ ^[1-9][0-9]*$ ]] || most=1000
tasks=()
for ((task = first; task <= last; task++)); do tasks+=("$task"); done

for ((try = 1; ; try++)); do
  for ((at = 0; at < ${#tasks[@]}; at += most)); do submit $try "${tasks[@]:at:most}"; done
  await $try
  submitted=() failed=()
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
rm -rf "$queue" 2>/dev/null || true # NFS keeps a file that Slurm still has open
