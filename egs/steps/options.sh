# shellcheck shell=bash
# A script's command line. As in Kaldi, its options are the variables that it has set beforehand.

# shellcheck disable=SC2034
stage=0          # skip the stages before this one
nj=2             # parallel jobs; there are never more jobs than speakers
cmd=''           # a runner with the interface of Kaldi's run.pl; empty means run_local.sh
allow_loss=false # succeed even if a whole speaker, or over a tenth of the utterances, is lost
shared_usage=''  # the help for options that a family of scripts shares

# The comment at the top of the calling script is its help.
usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0"
  [ -z "$shared_usage" ] || echo "$shared_usage"
  echo "  --stage N, --nj N, --cmd RUNNER  as in Kaldi [0, 2, run_local.sh]"
  echo "  --allow-loss BOOL  succeed even if a speaker, or over a tenth of the data, is lost [false]"
}

# set_option --NAME VALUE: a default that is a whole number, true or false demands a value like it.
set_option() {
  local _name=${1#--}
  _name=${_name//-/_}
  [[ $1 =~ ^--[a-z][a-z_-]*$ && -v $_name && ! $_name =~ ^(root|steps|shared_usage)$ ]] ||
    die "unknown option $1; try --help"
  if [[ ${!_name} =~ ^[0-9]+$ && ! $2 =~ ^(0|[1-9][0-9]*)$ ]]; then
    die "--${_name//_/-} takes a whole number, not '$2'"
  elif [[ ${!_name} =~ ^(true|false)$ && ! $2 =~ ^(true|false)$ ]]; then
    die "--${_name//_/-} takes true or false, not '$2'"
  fi
  printf -v "$_name" %s "$2"
}

# parse_options COUNT[+] "$@"
# Reads --name value and --name=value. Leaves the COUNT paths that follow, made absolute, in args.
# With "+", what comes after them is in extra. Sets job_options, to hand on to another step.
# shellcheck disable=SC2034
parse_options() {
  local _count=$1
  shift
  while [[ $1 == -* ]]; do
    case $1 in
      -h | --help) usage && exit 0 ;;
      *=*) set_option "${1%%=*}" "${1#*=}" ;;
      *)
        [ $# -ge 2 ] || die "$1 needs a value"
        set_option "$1" "$2"
        shift
        ;;
    esac
    shift
  done
  [ "$nj" -ge 1 ] || die "--nj must be at least 1"
  if [ $# -lt "${_count%+}" ] || [[ $_count != *+ && $# -gt $_count ]]; then
    usage >&2
    exit 1
  fi
  args=()
  while [ ${#args[@]} -lt "${_count%+}" ]; do
    args+=("$(absolute "$1")")
    shift
  done
  extra=("$@")
  job_options=(--nj "$nj" --cmd "$cmd" --allow-loss "$allow_loss")
}

# at_stage N: whether stage N is to run.
at_stage() { [ "$stage" -le "$1" ]; }
