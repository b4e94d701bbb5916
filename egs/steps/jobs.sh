# shellcheck shell=bash disable=SC2154
# Running a step's jobs: split the data, run through --cmd, gather the results, count what was lost.

# A runner joins its arguments into a line for bash, and puts double quotes around those that hold
# white space. So each word is quoted without any. JOB stays only in "name.JOB", "split/JOB"
# and "--part=JOB".
quote_for_runner() {
  local word=$1 pair from to
  if [[ $word == '|' || ($word =~ ^[A-Za-z0-9_./:,=+-]+$ && $word != *JOB*) ]]; then
    quoted=$word
    return
  fi
  for pair in '\ \x5c' "' \\x27" '" \x22' '  \x20' $'\t \\x09' $'\n \\x0a' \
    'JOB \x4aOB' '.\x4aOB .JOB' 'split/\x4aOB split/JOB' '--part=\x4aOB --part=JOB'; do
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
# Runs COMMAND through --cmd; a '|' among its words makes a pipe. A failure ends the step and names
# the log; otherwise the commonest warnings are shown. If LOG ends in .JOB.log, COMMAND runs once for
# each of the $jobs parts that split_data made. A part may then come out empty, since what is bad
# must not matter more for falling to one job: gather and check_losses judge the whole.
run() {
  local log=$1 logs=("$1") runner=("$steps/run_local.sh") line=() word quoted status=0 job
  shift
  [ -z "$cmd" ] || read -ra runner <<<"$cmd"
  command -v "${runner[0]}" >/dev/null || die "--cmd: cannot find ${runner[0]}"
  if [[ $log == *.JOB.log ]]; then
    runner+=("JOB=1:$jobs") logs=() line=(export QFMLLR_ALLOW_EMPTY=1 ';')
    for ((job = 1; job <= jobs; job++)); do logs+=("${log%.JOB.log}.$job.log"); done
    while [ -f "${log%.JOB.log}.$job.log" ]; do # left by a run with more jobs
      rm "${log%.JOB.log}.$job.log"
      job=$((job + 1))
    done
  fi
  for word in "$@"; do
    quote_for_runner "$word"
    line+=("$quoted")
  done
  mkdir -p "${log%/*}"
  rm -f "${logs[@]}"
  "${runner[@]}" "$log" set -o pipefail ';' "${line[@]}" || status=$?
  [ $status -eq 0 ] || report_failure "${logs[@]}"
  if grep -aq '^WARNING' "${logs[@]}"; then summarize_logs "${logs[@]}"; fi
}

# summarize_logs [options] LOG...: that program, speaking in the step's name.
summarize_logs() {
  qfmllr summarize-logs --print-args=false "$@" 2>&1 | sed "s/(summarize-logs)/(${0##*/})/" >&2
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
# A text table (.txt, feats.scp, wav.scp) is sorted, so that its order does not depend on --nj.
gather() {
  local job parts=()
  for ((job = 1; job <= jobs; job++)); do parts+=("${1%.*}.$job.${1##*.}"); done
  case $1 in
    *.txt | */feats.scp | */wav.scp) LC_ALL=C sort "${parts[@]}" >"$1.part" ;;
    *) cat "${parts[@]}" >"$1.part" ;;
  esac
  rm "${parts[@]}"
  if [ ! -s "$1.part" ]; then
    rm "$1.part"
    die "nothing was done: every utterance was lost, for the causes above"
  fi
  mv "$1.part" "$1"
}

# gather_loglikes DIR: gathers DIR/loglikes.txt. Features that were adapted beforehand get their
# transforms' Jacobian, so that the figures compare with those of unadapted ones.
gather_loglikes() {
  gather "$1/loglikes.txt"
  [ -f "$1/split/1/utt2logdet" ] || return 0
  cat "$1"/split/*/utt2logdet "$1/loglikes.txt" | LC_ALL=C awk '
    NF == 2 { logdet[$1] = $2 }
    NF == 3 { printf "%s %d %.3f\n", $1, $2, $3 + $2 * logdet[$1] }' >"$1/loglikes.txt.part"
  mv "$1/loglikes.txt.part" "$1/loglikes.txt"
}

# forget_features: before new archives are written in $dir, removes its feats.scp, and the links to
# its archives. So any copy of that script fails, and never gives the new features.
forget_features() {
  rm -f "$dir/feats.scp"
  find "$dir/" -maxdepth 1 -type l -name '*.????????.ark' -delete
}

# write_data DATA [options of subset-data...]: makes $dir a copy of DATA with the features that the
# jobs listed in $dir/split/feats.JOB.scp. Every table keeps just the utterances that have some.
write_data() {
  gather "$dir/split/feats.scp"
  cmd='' run "$dir/log/copy.log" qfmllr subset-data --feats="$dir/split/feats.scp" \
    --link-archives "${@:2}" "$1" "$dir"
}

# check_losses DATA [options of summarize-logs...] LOG...
# A step's last act. It says which of DATA's utterances were lost and why, lists them in
# $dir/skipped.tsv, and fails for a whole speaker or over a tenth, unless --allow-loss is true.
check_losses() {
  local data=$1 word logs=("$dir/log/split.log")
  shift
  rm -f "$dir/skipped.tsv"
  for word in "$@"; do [[ $word == --* ]] || logs+=("$word"); done
  # Features are never lost without a warning, but split_data may not have looked at the audio.
  [ "$1" = --from-audio ] || grep -aqs '^WARNING' "${logs[@]}" || return 0
  summarize_logs --data="$data" --skipped="$dir/skipped.tsv" --allow-loss="$allow_loss" "$@"
}
