# shellcheck shell=bash disable=SC2034
# The command line of Kaldi's run.pl, which run_local.sh and run_slurm.sh both take.

die() {
  printf 'ERROR (%s) %s\n' "${0##*/}" "$*" >&2
  exit 1
}
usage() { sed -n '2,/^$/s/^# \{0,1\}//p' "$0"; }

require_number() { [[ $2 =~ ^(0|[1-9][0-9]*)$ ]] || die "$1 takes a whole number, not '$2'"; }

# parse_runner_arguments [options] [NAME=FIRST:LAST] LOG COMMAND...
# Sets name, first, last, log, the array command, and max_jobs_run, which is empty for no limit.
# Every other option goes to the runner's own function: take_option OPTION VALUE.
parse_runner_arguments() {
  local option value
  name='' first=1 last=1 max_jobs_run=''
  case $1 in -h | --help) usage && exit 0 ;; esac
  while [ $# -gt 2 ]; do
    if [[ $1 =~ ^([A-Za-z_][A-Za-z0-9_]*)=([0-9]+)(:([0-9]+))?$ ]]; then
      name=${BASH_REMATCH[1]} first=$((10#${BASH_REMATCH[2]}))
      last=$((10#${BASH_REMATCH[4]:-$first}))
      shift
      continue
    fi
    case $1 in
      -V) shift && continue ;;                              # GridEngine: keep the environment
      -pe) option=--num-threads value=${3%%-*} && shift 3 ;; # GridEngine: -pe smp 4
      -tc) option=--max-jobs-run value=$2 && shift 2 ;;
      --*=*) option=${1%%=*} value=${1#*=} && shift ;;
      -?*) option=$1 value=$2 && shift 2 ;;
      *) break ;;
    esac
    if [ "${option//_/-}" = --max-jobs-run ]; then
      require_number --max-jobs-run "$value"
      if [[ -z $max_jobs_run || $value -lt $max_jobs_run ]]; then max_jobs_run=$value; fi
    else
      take_option "${option//_/-}" "$value"
    fi
  done
  if [[ $# -lt 2 || $first -gt $last || ($first -lt $last && $1 != *"$name"*) ]]; then
    usage >&2
    exit 1
  fi
  log=$1 command=("${@:2}")
}
