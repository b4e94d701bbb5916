#!/usr/bin/env bash
# Usage: run_local.sh [--max-jobs-run N] [JOB=1:N] LOG COMMAND...
# Runs jobs on this machine, one per core, with the interface of Kaldi's run.pl: the words of COMMAND
# make a line for bash, and JOB in it and in LOG's name becomes the job's number. After a failure no
# new job starts. Options meant for a queue, such as --mem 2G or -l mem_free=1G, are ignored.

set -eo pipefail
# shellcheck source=egs/steps/runner.sh
. "$(dirname "$0")/runner.sh"
# shellcheck source=egs/steps/signals.sh
. "$(dirname "$0")/signals.sh"
take_option() { :; }
parse_runner_arguments "$@"
parallel=${max_jobs_run:-$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)}

line=''
for word in "${command[@]}"; do
  if [[ $word != *[[:space:]]* ]]; then
    line+="$word "
  elif [[ $word == *\"* ]]; then
    line+="'$word' "
  else
    line+="\"$word\" "
  fi
done

# one_job NAME LOG LINE NUMBER. The status 255 tells xargs to start no more.
one_job() {
  local log=$2 line=$3 file=${2##*/} status=0
  if [ -n "$1" ]; then
    line=${line//$1/$4}
    if [[ $file == *"$1"* ]]; then log=${log%"$file"}${file//$1/$4}; else log=${log//$1/$4}; fi
  fi
  mkdir -p "$(dirname "$log")" && printf '# %s\n# Started at %s\n' "$line" "$(date)" >"$log" &&
    bash -o pipefail -c "$line" >>"$log" 2>&1 </dev/null || status=$?
  echo "# Ended (code $status) after $SECONDS s" >>"$log"
  [ $status -eq 0 ] && return
  echo "run_local.sh: job $4 failed; its log is $log" >&3
  return 255
}

# No pipe feeds xargs, since stop_jobs sees only the first command of one.
xargs -n 1 -P "$parallel" bash -c "$(declare -f one_job); one_job \"\$@\"" job \
  "$name" "$log" "$line" <<<"$(seq "$first" "$last")" 3>&2 2>/dev/null || exit 1
