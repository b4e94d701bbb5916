#!/usr/bin/env bash
# Usage: run_local.sh [--max-jobs-run N] [JOB=1:N] LOG COMMAND...
# Runs jobs on this machine, one a core, with the interface of Kaldi's run.pl: the words of COMMAND
# make a line for bash, and JOB in it and in LOG's name becomes the job's number. After a failure no
# new job starts. Options meant for a queue, such as --mem 2G, are ignored.

set -eo pipefail
parallel=$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
name='' first=1 last=1
while [ $# -gt 2 ]; do
  if [[ $1 =~ ^([A-Za-z_][A-Za-z0-9_]*)=([0-9]+)(:([0-9]+))?$ ]]; then
    name=${BASH_REMATCH[1]} first=${BASH_REMATCH[2]} last=${BASH_REMATCH[4]:-${BASH_REMATCH[2]}}
    shift
  elif [[ $1 == --* ]]; then
    if [ "$1" = --max-jobs-run ]; then parallel=$2; fi
    shift 2
  else
    break
  fi
done
if [[ $# -lt 2 || $first -gt $last || ($first -lt $last && $1 != *"$name"*) ]]; then
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
  exit 1
fi

log=$1 line=''
shift
for word in "$@"; do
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

seq "$first" "$last" |
  xargs -n 1 -P "$parallel" bash -c "$(declare -f one_job); one_job \"\$@\"" job \
    "$name" "$log" "$line" 3>&2 2>/dev/null || exit 1
