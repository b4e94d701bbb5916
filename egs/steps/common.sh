# shellcheck shell=bash
# What every step and recipe shares. Set the option defaults, source this file, call parse_options.

set -eo pipefail
steps=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(cd "$steps/../.." && pwd)
command -v qfmllr >/dev/null || PATH=$root/.venv/bin:$PATH:$root/bin

stage=0 # skip the stages before this one
nj=2    # parallel jobs; there are never more jobs than speakers
cmd=    # a runner with the interface of Kaldi's run.pl; empty means run_local.sh

say() { printf 'LOG (%s) %s\n' "${0##*/}" "$*" >&2; }
warn() { printf 'WARNING (%s) %s\n' "${0##*/}" "$*" >&2; }
die() {
  printf 'ERROR (%s) %s\n' "${0##*/}" "$*" >&2
  exit 1
}

require() {
  local file
  for file in "$@"; do [ -f "$file" ] || die "$file is missing"; done
}

absolute() {
  case $1 in
    /*) printf '%s\n' "${1%/}" ;;
    *) printf '%s\n' "$PWD/${1%/}" ;;
  esac
}

# The comment at the top of the calling script is its help.
usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0"
  echo "  --stage N, --nj N, --cmd RUNNER  as in Kaldi [0, 2, run_local.sh]"
}

# parse_options COUNT[+] "$@"
# Reads --name value and --name=value into the variables of the options that the help lists. Leaves
# the COUNT paths that follow, made absolute, in args. With "+", what comes after them is in extra.
# Sets job_options, which hands --nj and --cmd on to another step.
# shellcheck disable=SC2034
parse_options() {
  local wanted=$1 _name _value _help
  _help=$(usage)
  shift
  while [[ $1 == -* ]]; do
    case $1 in
      -h | --help) echo "$_help" && exit 0 ;;
      *=*) _name=${1%%=*} _value=${1#*=} ;;
      *)
        [ $# -ge 2 ] || die "$1 needs a value"
        _name=$1 _value=$2
        shift
        ;;
    esac
    shift
    _name=${_name//_/-}
    [[ $_name =~ ^--[a-z-]+$ && ($_name =~ ^--(nj|cmd)$ || $_help == *$'\n'"  $_name "*) ]] ||
      die "unknown option $_name; try --help"
    _name=${_name#--}
    _name=${_name//-/_}
    if [[ ${!_name} =~ ^[0-9]+$ ]]; then
      [[ $_value =~ ^(0|[1-9][0-9]*)$ ]] || die "--${_name//_/-} takes a whole number, not '$_value'"
    fi
    printf -v "$_name" %s "$_value"
  done
  [ "$nj" -ge 1 ] || die "--nj must be at least 1"
  if [ $# -lt "${wanted%+}" ] || [[ $wanted != *+ && $# -gt $wanted ]]; then
    echo "$_help" >&2
    exit 1
  fi
  args=()
  while [ ${#args[@]} -lt "${wanted%+}" ]; do
    args+=("$(absolute "$1")")
    shift
  done
  extra=("$@")
  job_options=(--nj "$nj" --cmd "$cmd")
}

# at_stage N: whether stage N is to run.
at_stage() { [ "$stage" -le "$1" ]; }

# A runner joins its arguments into a line for bash, and puts double quotes around those that hold
# white space. So each word is quoted without any. JOB stays only in "name.JOB" and "split/JOB".
quote_for_runner() {
  local word=$1 pair from to
  if [[ $word == '|' || ($word =~ ^[A-Za-z0-9_./:,=+-]+$ && $word != *JOB*) ]]; then
    quoted=$word
    return
  fi
  for pair in '\ \x5c' "' \\x27" '" \x22' '  \x20' $'\t \\x09' $'\n \\x0a' \
    'JOB \x4aOB' '.\x4aOB .JOB' 'split/\x4aOB split/JOB'; do
    from=${pair% *} to=${pair##* }
    word=${word//"$from"/"$to"}
  done
  if [[ $word =~ ^[A-Za-z0-9_./:,=+-]+$ ]]; then quoted=$word; else quoted="\$'$word'"; fi
}

# report_failure LOG...: shows the cause from the first log of a failed job, and ends the step.
report_failure() {
  local log
  for log in "$@"; do
    if grep -qs '^# Ended (code [^0]' "$log"; then
      grep -a -m 1 '^ERROR' "$log" >&2 || grep -av '^# ' "$log" | tail -n 3 >&2 || true
      die "a job failed; read $log"
    fi
  done
  die "the jobs did not finish; read $1 and the logs beside it"
}

# run LOG COMMAND...
# Runs COMMAND through --cmd; a '|' among its words makes a pipe. If LOG ends in .JOB.log, it runs
# once for each of the $jobs parts that split_data made. A failure ends the step and names the log.
run() {
  local log=$1 logs=("$1") runner=("$steps/run_local.sh") line=() word quoted status=0 job
  shift
  [ -z "$cmd" ] || read -ra runner <<<"$cmd"
  command -v "${runner[0]}" >/dev/null || die "--cmd: cannot find ${runner[0]}"
  if [[ $log == *.JOB.log ]]; then
    runner+=("JOB=1:$jobs") logs=()
    for ((job = 1; job <= jobs; job++)); do logs+=("${log%.JOB.log}.$job.log"); done
  fi
  for word in "$@"; do
    quote_for_runner "$word"
    line+=("$quoted")
  done
  mkdir -p "${log%/*}"
  rm -f "${logs[@]}"
  "${runner[@]}" "$log" set -o pipefail ';' "${line[@]}" || status=$?
  [ $status -eq 0 ] || report_failure "${logs[@]}"
  job=$(cat "${logs[@]}" | grep -ac '^WARNING') || return 0
  warn "$job warnings in ${log/%.JOB.log/.*.log}"
}

# split_data DATA DIR: DIR/split/1 to DIR/split/$jobs, with whole speakers in each. Sets jobs.
split_data() {
  require "$1/utt2spk"
  rm -rf "$2/split"
  cmd='' run "$2/log/split.log" qfmllr subset-data --split="$nj" "$1" "$2/split"
  local parts=("$2"/split/*)
  jobs=${#parts[@]}
}

# gather DIR/NAME.EXT: joins the jobs' DIR/NAME.JOB.EXT into that file, and removes them.
gather() {
  local job parts=()
  for ((job = 1; job <= jobs; job++)); do parts+=("${1%.*}.$job.${1##*.}"); done
  cat "${parts[@]}" >"$1.part"
  mv "$1.part" "$1"
  rm "${parts[@]}"
}

# The options in an mfcc.conf that shape the features, in one spelling.
mfcc_options() {
  LC_ALL=C sed 's/#.*//' "$1" | LC_ALL=C tr -cd '[:graph:]\n' | tr _ - |
    awk '/./ && !/^--(channel|strict|verbose)/' | sort
}

# check_front_end MODEL-DIR DATA: cepstra from make_mfcc.sh must be those that the model knows.
check_front_end() {
  [ -f "$2/mfcc.conf" ] || return 0
  if [ ! -f "$1/mfcc.conf" ]; then
    warn "$2 has make_mfcc.sh's cepstra, but $1 has no mfcc.conf; a Kaldi model needs Kaldi's"
  elif [ "$(mfcc_options "$1/mfcc.conf")" != "$(mfcc_options "$2/mfcc.conf")" ]; then
    die "$2 and $1 differ in sample rate or another MFCC option: compare their mfcc.conf"
  fi
}

# model_feats MODEL-DIR DATA [PART]
# Sets the array feats to a command that writes, as an archive on standard output, the features that
# the model sees, for DATA or for PART of it (such as DIR/split/JOB). Use: "${feats[@]}" '|' ...
# shellcheck disable=SC2034
model_feats() {
  local part=${3:-$2} config
  require "$2/feats.scp" "$2/utt2spk"
  check_front_end "$1" "$2"
  feats=(qfmllr model-feats --utt2spk="ark:$part/utt2spk")
  if [ -f "$2/adapted" ]; then
    feats+=(--as-is)
  elif [ -f "$2/cmvn.scp" ]; then
    feats+=(--cmvn-stats="scp:$2/cmvn.scp")
  fi
  for config in "$2/conf/mfcc.conf" "$2/mfcc.conf"; do # Kaldi's place for it, and ours
    if [ -f "$config" ]; then feats+=(--mfcc-config="$config"); fi
  done
  feats+=("$1" "scp:$part/feats.scp" ark:-)
}

# find_graph MODEL-DIR: unless --graph set it, sets graph to the directory that holds HCLG.fst.
find_graph() {
  local place
  for place in "$1/graph" "$1" "$1"/graph?*; do
    if [[ -z $graph && -f $place/HCLG.fst ]]; then graph=$place; fi
  done
  [ -n "$graph" ] || die "no HCLG.fst under $1: run make_graph.sh, or give --graph"
  graph=$(absolute "$graph")
  require "$graph/HCLG.fst" "$graph/words.txt"
}

# find_model MODEL-DIR DATA: unless --model set it, sets model to final.mdl, or to final.alimdl if
# there is one and nothing adapts the features (neither DATA nor the options in extra).
find_model() {
  local adapts=' --(transform|mllr|ivectors)[= ]'
  if [[ -z $model && -f $1/final.alimdl && ! -f $2/adapted && ! " ${extra[*]} " =~ $adapts ]]; then
    model=final.alimdl
  fi
  [[ $model == /* ]] || model=$1/${model:-final.mdl}
  require "$model"
}

# find_silence MODEL-DIR: unless --silence-phones set it, sets silence_phones to a list like 1:2:3.
find_silence() {
  local place
  for place in "$1/lang" ${graph:+"$graph"} "$1"/graph* "$1"; do
    if [[ -z $silence_phones && -f $place/phones/silence.csl ]]; then
      silence_phones=$(tr -d '[:space:]' <"$place/phones/silence.csl")
    elif [[ -z $silence_phones && -f $place/phones.txt ]]; then
      silence_phones=$(awk 'tolower($1) ~ /^(sil|spn|nsn)(_[beis])?$/ { print $2 + 0 }' \
        "$place/phones.txt" | paste -sd :)
    fi
  done
  [ -n "$silence_phones" ] || die "cannot tell the silence phones of $1: give --silence-phones"
}

# inherit SRC DIR NAME...: DIR gets those of SRC's files that exist, and loses the others.
inherit() {
  local src=$1 dir=$2 name
  shift 2
  [ ! "$src" -ef "$dir" ] || die "$dir is also an input; choose another output directory"
  mkdir -p "$dir"
  for name in "$@"; do
    rm -rf "${dir:?}/$name"
    if [ -e "$src/$name" ]; then cp -RL "$src/$name" "$dir/$name" && chmod -R u+w "$dir/$name"; fi
  done
}
