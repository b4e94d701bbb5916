# shellcheck shell=bash disable=SC2034,SC2154
# What the five papers' scripts share. Set the script's own option defaults, source this file, and
# call start_paper. Each system is a directory under $dir with an errors.txt, which report.py reads.

# shellcheck source=egs/steps/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/../steps/common.sh"
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
paper=$(basename "$0" .sh)
speakers=0 graph='' silence_phones='' reuse=false report=true
systems=() notes=()

usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0"
  cat <<'END'
  --speakers N           use only N test speakers [0: all]
  --graph DIR            holds HCLG.fst and words.txt [MODEL-DIR/graph]
  --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
  --reuse BOOL           a recipe's MODEL-DIR has decodes of TEST and aligns TRAIN: take those [false]
  --report BOOL          end by writing DIR/RESULTS.md, for every paper that has run in DIR [true]
  --stage N, --nj N, --cmd RUNNER  as in Kaldi [0, 2, run_local.sh]
END
}

# note NAME VALUE: a fact about this run, for the report.
note() { notes+=("$1"$'\t'"$2"); }

# whole_numbers OPTION LIST: LIST must be positive whole numbers between commas.
whole_numbers() {
  [[ $2 =~ ^[1-9][0-9]*(,[1-9][0-9]*)*$ ]] || die "$1 takes numbers such as 1,2,5, not '$2'"
}

# start_paper "$@": reads MODEL-DIR TRAIN TEST DIR, and prepares what every paper needs.
#   $am        MODEL-DIR's speaker-independent system, as links: final.alimdl if there is one
#   $raw       the chosen test speakers
#   $test      the same with the model's final features, of dimension $dim
start_paper() {
  local name file option
  parse_options 4 "$@"
  src=${args[0]} train=${args[1]} out=${args[3]} dir=${args[3]}/$paper
  am=$dir/model raw=$dir/data/raw test=$dir/data/test
  for name in reuse report; do
    [[ ${!name} =~ ^(true|false)$ ]] || die "--$name takes true or false, not '${!name}'"
  done
  require "$src/final.mdl" "${args[2]}"/{feats.scp,text,utt2spk}
  find_graph "$src"
  find_silence "$src"
  silence=(--silence-phones "$silence_phones")
  check_options
  ensure_environment

  mkdir -p "$dir"
  rm -f "$dir/systems.txt" # it marks a finished run
  trap 'stop_jobs; record_time "$dir/times.txt"' EXIT
  if at_stage 0; then
    rm -rf "$am"
    mkdir "$am"
    for name in lang tree phones.txt mfcc.conf cmvn_opts delta_opts splice_opts final.mat; do
      if [ -e "$src/$name" ]; then ln -s "$src/$name" "$am/$name"; fi
    done
    file=$src/final.alimdl
    [ -f "$file" ] || file=$src/final.mdl
    ln -s "$file" "$am/final.mdl"
    ln -s "$graph" "$am/graph"
    subset "${args[2]}" "$raw" --num-speakers="$speakers"
    subset "$raw" "$test"
    model_feats "$am" "$raw"
    run "$test/log/feats.log" "${feats[@]:0:${#feats[@]}-1}" "ark,scp:$test/feats.ark,$test/feats.scp"
    echo "feats.scp holds a model's final features: the steps use them as they are." >"$test/adapted"
    # A binary matrix has its columns in the four bytes from the eleventh after its offset.
    file=$(sed -n '1s/.*://p' "$test/feats.scp")
    od -An -j $((file + 11)) -N 4 -t d4 "$test/feats.ark" | tr -d ' ' >"$dir/dim"
  fi
  [ -f "$dir/dim" ] || die "stage 0 has not run in $dir"
  dim=$(cat "$dir/dim")
  blocks=1 # cepstra, deltas and delta-deltas get a block each; a projection has no such parts
  if [[ ! -f $am/final.mat && $((dim % 3)) -eq 0 ]]; then blocks=3; fi

  option=''
  for name in speakers "${own_options[@]}"; do
    [[ $name$speakers == speakers0 ]] || option+=" --${name//_/-} ${!name}"
  done
  note command "egs/papers/$paper.sh$option MODEL-DIR TRAIN TEST DIR"
  note dim "$dim"
  note blocks "$blocks"
}

# subset DATA OUT [options of subset-data...]
subset() { cmd='' run "$2/log/subset.log" qfmllr subset-data "${@:3}" "$1" "$2"; }

# system STAGE NAME: lists NAME for the report and sets $here. True if its stage is to run.
system() {
  systems+=("$2")
  here=$dir/$2
  at_stage "$1" || return 1
  mkdir -p "$here"
}

# decode MODEL-DIR DATA DIR [options of decode...]
decode() { "$steps/decode.sh" "${job_options[@]}" "$@"; }

# estimate ESTIMATOR SILENCE-WEIGHT MODEL-DIR DATA ALI-DIR DIR [options of the estimator...]
# Unlike the recipes' steps, the papers' methods have no prior.
estimate() {
  "$steps/estimate.sh" "${job_options[@]}" "${silence[@]}" --est-config /dev/null \
    --estimator "$1" --silence-weight "$2" "${@:3}"
}

# reused NAME: with --reuse, true if the recipe left MODEL-DIR/NAME, whose results $here then gets.
reused() {
  [[ $reuse == true && -f $src/$1/errors.txt ]] || return 1
  cp "$src/$1/errors.txt" "$src/$1/ali.ark" "$here" || die "cannot copy from $src/$1"
}

# baseline: the unadapted system, whose best paths supervise the others.
baseline() {
  first_pass=$dir/baseline
  if system 0 baseline && ! reused decode; then decode "$am" "$test" "$here"; fi
}

# as_in_recipes STAGE NAME MODEL-DIR METHOD: one transform a speaker, with conf/fmllr.conf's prior.
as_in_recipes() {
  if system "$1" "$2" && ! { [ ! -f "$src/final.alimdl" ] && reused "decode_$4"; }; then
    "$steps/estimate.sh" "${job_options[@]}" "${silence[@]}" --estimator "est-$4" \
      "$3" "$test" "$first_pass" "$here"
    decode --graph "$graph" "$3" "$test" "$here" --transform="ark:$here/trans.ark"
  fi
}

# finish_paper SCORED-DATA: its utterances are those on which the report compares the systems.
finish_paper() {
  local name
  for name in "${systems[@]}"; do
    [ -f "$dir/$name/errors.txt" ] ||
      die "$dir/$name has no results: run again from an earlier --stage"
  done
  cp "$1/utt2spk" "$dir/utt2spk"
  printf '%s\n' "${notes[@]}" >"$dir/notes.tsv"
  trap stop_jobs EXIT
  record_time "$dir/times.txt"
  printf '%s\n' "${systems[@]}" >"$dir/systems.txt"
  if $report; then write_report "$out"; fi
}
