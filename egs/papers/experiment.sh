# shellcheck shell=bash disable=SC2154,SC2034
# What the five papers' scripts share. Each function is one program, run over the parts of a set of
# speech. A SET is a data directory in $sets with the model's features. A SYSTEM is a folder in $dir.
# What is there already is not made again, so --stage 1 continues a run that was stopped.

# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
condition='' about='' speakers=0 score_every=1 graph='' silence_phones='' report=true
shared_usage='  --speakers N      use only so many test speakers [0: all]
  --score-every N   adapt on all the test sentences, but score only every Nth [1]
  --condition NAME  one more run of the paper, in DIR/PAPER-NAME, below the main claims
  --about TEXT      a few words on the corpus, for the page
  --graph DIR       holds HCLG.fst and words.txt [MODEL-DIR/graph]
  --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
  --report BOOL     then write DIR/RESULTS.md [true]'

# list_of NAME PATTERN: the option NAME must be words like PATTERN, with commas between them.
list_of() {
  [[ ${!1} =~ ^(($2)(,($2))*)$ ]] || die "--${1//_/-} takes a list such as its default, not '${!1}'"
}

# read_arguments "$@": sets src (MODEL-DIR), train, test, dir and sets. Nothing is written yet.
read_arguments() {
  local paper=${0##*/} word
  parse_options 4 "$@"
  [[ $condition =~ ^[a-z0-9]*$ ]] || die "--condition takes small letters and digits, not '$condition'"
  [ "$score_every" -ge 1 ] || die "--score-every must be at least 1"
  src=${args[0]} train=${args[1]} test=${args[2]}
  dir=${args[3]}/${paper%.sh}${condition:+-$condition} sets=$dir/data
  # For the page, and to know a run again: the options that shape the results, without their paths.
  command="egs/papers/$paper"
  while [[ $1 == -* ]]; do
    if [[ $1 == *=* ]]; then word=$1; else word=$1=$2 && shift; fi
    shift
    case ${word%%=*} in
      --stage | --nj | --cmd | --allow-loss | --report | --about) ;;
      --*graph | --responses | --phone[-_]data) command+=" ${word%%=*} DIR" ;;
      *) command+=" ${word%%=*} ${word#*=}" ;;
    esac
  done
  command+=" MODEL-DIR TRAIN TEST DIR"
}

# start: opens the folder, and sets model (the one for unadapted speech), lang, search and blocks.
start() {
  require "$src/final.mdl" "$test"/{feats.scp,text,utt2spk}
  ensure_environment
  check_front_end "$src" "$test"
  find_graph "$src"
  find_silence "$src"
  find_alignment_model "$src"
  model=${alignment_model:-$src/final.mdl} lang=$(model_info "$src" lang)
  lang=${lang:-$graph} search=$graph/decode.conf
  [ -f "$search" ] || search=$root/conf/decode_papers.conf
  # Cepstra, deltas and delta-deltas get a block each. A projection has no such parts.
  if [ -f "$src/final.mat" ]; then blocks=1; else blocks=3; fi

  if [ ! -f "$dir/command.txt" ]; then
    [[ ! -d $dir || -z $(ls -A "$dir") ]] || die "$dir holds other files; choose another DIR"
  elif at_stage 0; then
    rm -rf "$sets" "$dir"/*/{errors.txt,ali.ark,trans.ark,final.mdl,final.ie}
  elif [ "$(cat "$dir/command.txt")" != "$command" ]; then
    die "$dir was started with other options: $(cat "$dir/command.txt")"
  fi
  mkdir -p "$sets"
  echo "$command" >"$dir/command.txt"
  rm -f "$dir"/{systems.txt,systems.part,notes.tsv} # the first marks a finished run
  note about "$about" blocks $blocks score_every "$score_every" \
    search "$(grep -E '^--(beam|max-active)=' "$search" || true)"
  if [ "$speakers" -gt 0 ]; then
    run_here subset qfmllr subset-data --num-speakers="$speakers" "$test" "$sets/speakers"
    test=$sets/speakers
  fi
}

# finish SET: the page compares the systems on these utterances.
finish() {
  cp "$sets/$1/utt2spk" "$dir/utt2spk"
  rm -r "$sets"
  record_time "$dir/times.txt"
  mv "$dir/systems.part" "$dir/systems.txt"
  if $report; then python3 "$root/egs/papers/report.py" "${dir%/*}"; fi
}

# note NAME VALUE...: facts about the run, for the page.
note() { printf '%s\t%s\n' "${@//[$'\t\n']/ }" >>"$dir/notes.tsv"; }

# run_here LOG-NAME COMMAND...: for work that is too small for a queue.
run_here() { cmd='' run "$dir/log/$1.log" "${@:2}"; }

# run_on SET LOG-NAME COMMAND...: once for each part of SET, whose number is JOB.
run_on() {
  local parts=("$sets/$1/split"/*)
  jobs=${#parts[@]}
  run "$dir/log/$2.JOB.log" "${@:3}"
}

# subset SET DATA [options of subset-data...]: in parts for the jobs, and whole.
subset() {
  local table out=$sets/$1
  rm -rf "$out"
  run_here "$1.subset" qfmllr subset-data --split="$nj" "${@:3}" "$2" "$out/split"
  for table in feats.scp text utt2spk spk2utt; do LC_ALL=C sort "$out"/split/*/$table >"$out/$table"; done
}

# every_nth SET DATA N FIRST: each speaker's sentences FIRST, FIRST + N and so on, from 0.
every_nth() {
  LC_ALL=C sort "$2/utt2spk" | awk -v n="$3" -v first="$4" 'count[$2]++ % n == first' >"$sets/$1.list"
  subset "$1" "$2" --utterances="$sets/$1.list"
}

# new_features SET DATA COMMAND...: the command gets its output table as one more argument.
new_features() {
  run "$dir/log/$1.feats.log" "${@:3}" "ark,scp:$sets/$1.ark,$sets/$1.scp"
  subset "$1" "$2" --feats="$sets/$1.scp"
}

# features SET DATA: the model's features, from cepstra without each speaker's mean.
features() {
  new_features "$1" "$2" qfmllr model-feats --utt2spk="ark:$2/utt2spk" "$src" "scp:$2/feats.scp"
}

# has_audio DATA: whether its cepstra can be made again.
has_audio() { [[ -f $1/wav.scp && (-f $1/mfcc.conf || -f $1/conf/mfcc.conf) ]]; }

# simulate NAME DATA [options of the step...] -- [options of simulate-speakerphone...]
# $sets/NAME gets the cepstra of DATA on another channel.
simulate() {
  local out=$sets/$1 source=$2 options=()
  shift 2
  while [ "$1" != -- ]; do options+=("$1") && shift; done
  [ ! -f "$out/complete" ] || return 0
  "$steps/simulate_speakerphone.sh" "${job_options[@]}" "${options[@]}" "$source" "$out" "${@:2}"
  rm -r "$out/wav" "$out/wav.scp"
  touch "$out/complete"
}

# measured_rooms KIND: sets rooms to the option for the phones in $responses, which are Aachen's.
# KIND is hhp for hand-held, hfrp for hands-free, or both with | between them. A phone's first microphone
# is taken, and the Bluetooth headset (BT) is left out.
measured_rooms() {
  local file list=$sets/responses-${1/|/-}.scp
  for file in "$(absolute "$responses")"/air_phone_*_0.mat; do
    if [[ ${file##*/} =~ _($1)_0 && ${file##*/} != *_BT_* ]]; then echo "${file##*/} $file"; fi
  done >"$list"
  [ -s "$list" ] || die "$responses has no air_phone_*_($1)_0.mat, as Aachen's database has"
  rooms=--response=scp:$list
}

# decode SYSTEM MODEL SET [options of decode...]: writes hyp.txt, ali.ark and errors.txt.
decode() {
  echo "$1" >>"$dir/systems.part"
  first_pass "$@"
}

# first_pass NAME MODEL SET [options of decode...]: the same, but it is no row of a table.
first_pass() {
  local out=$dir/$1 part=$sets/$3/split/JOB
  [ ! -f "$out/errors.txt" ] || return 0
  mkdir -p "$out"
  run_on "$3" "$1.decode" qfmllr decode --config="$search" --utt2spk="ark:$part/utt2spk" "${@:4}" \
    "$2" "$graph" "scp:$part/feats.scp" "$out/hyp.JOB.txt" "ark:$out/ali.JOB.ark"
  gather "$out/hyp.txt"
  gather "$out/ali.ark"
  run_here "$1.score" qfmllr score --per-utt="$out/errors.txt" "$sets/$3/text" "$out/hyp.txt" "$out/wer"
  say "$(cat "$out/wer") $1"
}

# align NAME MODEL SET TEXT [options of align...]: writes ali.ark.
align() {
  local out=$dir/$1 part=$sets/$3/split/JOB
  [ ! -f "$out/ali.ark" ] || return 0
  mkdir -p "$out"
  run_on "$3" "$1.align" qfmllr align --utt2spk="ark:$part/utt2spk" "${@:5}" \
    "$2" "$lang" "scp:$part/feats.scp" "$4" "ark:$out/ali.JOB.ark"
  gather "$out/ali.ark"
}

# estimate SYSTEM MODEL SET ALIGNED PROGRAM [options...]: writes trans.ark, from ALIGNED's ali.ark.
# There is a transform for each speaker, unless the options have an empty --spk2utt=.
estimate() {
  local out=$dir/$1 part=$sets/$3/split/JOB
  [ ! -f "$out/trans.ark" ] || return 0
  mkdir -p "$out"
  run_on "$3" "$1.estimate" qfmllr "$5" --post-type=ali --spk2utt="ark:$part/spk2utt" "${@:6}" \
    "$2" "scp:$part/feats.scp" "ark:$dir/$4/ali.ark" "ark:$out/trans.JOB.ark"
  gather "$out/trans.ark"
}

# train_gmm NAME MODEL SET ALIGNED [options of train-gmm...]: writes final.mdl.
train_gmm() {
  [ ! -f "$dir/$1/final.mdl" ] || return 0
  inherit "$src" "$dir/$1" tree
  run "$dir/log/$1.train.log" qfmllr train-gmm --num-iters=1 "${@:5}" \
    "$2" "scp:$sets/$3/feats.scp" "ark:$dir/$4/ali.ark" "$dir/$1/final.mdl"
}

# train_twice NAME MODEL SET: two passes of Viterbi training. NAME has the model, and its alignments.
train_twice() {
  align "$1-pass1" "$2" "$3" "$sets/$3/text"
  train_gmm "$1-pass1" "$2" "$3" "$1-pass1"
  align "$1" "$dir/$1-pass1/final.mdl" "$3" "$sets/$3/text"
  train_gmm "$1" "$dir/$1-pass1/final.mdl" "$3" "$1"
}

# retrain_in_single_pass NAME SET: the model for SET, which has the frames of the set `train` on
# another channel. The posteriors come from `train`, and the statistics from SET.
retrain_in_single_pass() {
  align train-ali "$model" train "$sets/train/text"
  train_gmm "$1" "$model" train train-ali --align-feats="scp:$sets/$2/feats.scp"
}
