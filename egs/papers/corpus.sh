# shellcheck shell=bash disable=SC2154
# What the recipes of the real corpora share: training, their own systems, then the papers.

# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
all_papers=qfmllr,gales,ivector,cdf,wpc
declare -A stage_of=([qfmllr]=8 [gales]=9 [ivector]=10 [cdf]=11 [wpc]=12)

check_papers() {
  local name="(${all_papers//,/|})"
  [[ $papers =~ ^(all|none|$name(,$name)*)$ ]] ||
    die "--papers takes all, none or some of $all_papers, not '$papers'"
  [ "${score_every:-1}" -ge 1 ] || die "--score-every must be at least 1"
}

# make_features: stage 1. A quick run takes Kaldi's cepstra, which are several times cheaper.
make_features() {
  local front_end=()
  if $quick; then
    { cat "$root/conf/mfcc.conf" && echo --use-energy=false; } >"$dir/mfcc.conf"
    front_end=(--kaldi true --mfcc-config "$dir/mfcc.conf")
  fi
  prepare_features train test
}

# hold_out_dev: a fifth of the training speakers replace the test set, for choosing settings.
hold_out_dev() {
  local raw=$dir/raw
  awk '{ print $2 }' "$raw/train/utt2spk" | LC_ALL=C sort -u | awk 'NR % 5 == 3' >"$raw/dev.list"
  run "$dir/log/dev.log" qfmllr subset-data --speakers="$raw/dev.list" "$raw/train" "$raw/test"
  run "$dir/log/rest.log" qfmllr subset-data --speakers="$raw/dev.list" --exclude \
    "$raw/train" "$raw/train"
}

# adapt_and_decode MODEL-DIR NAME [options of adapt.sh...]
# Adapts the test set with est-NAME as MODEL-DIR/adapt_NAME; decodes that as MODEL-DIR/decode_NAME.
adapt_and_decode() {
  "$steps/adapt.sh" "${job_options[@]}" --estimator "est-$2" "${@:3}" \
    "$1" "$dir/data/test" "$1/adapt_$2" --prior-count=300
  "$steps/decode.sh" "${job_options[@]}" "$1" "$1/adapt_$2" "$1/decode_$2"
}

# train_models GAUSSIANS DECODE-CONFIG: stages 2 and 3, from $dir/data.
train_models() {
  local train=$dir/data/train exp=$dir/exp mono=() lda=()
  if $quick; then mono=(--passes 8) lda=(--passes 2); fi
  if at_stage 2; then
    "$steps/train_mono.sh" "${job_options[@]}" --gaussians "$1" "${mono[@]}" \
      "$train" "$dir/raw/lexicon.txt" "$exp/deltas"
    "$steps/make_graph.sh" "${job_options[@]}" --decode-config "$2" \
      --text "$dir/raw/train/text" "${lm_options[@]}" "$exp/deltas"
  fi
  if at_stage 3; then
    "$steps/train_lda_mllt.sh" "${job_options[@]}" --gaussians "$1" "${lda[@]}" \
      "$train" "$exp/deltas" "$exp/lda"
  fi
}

# train_sat NAME: the model exp/sat_NAME, trained with est-NAME.
train_sat() {
  "$steps/train_sat.sh" "${job_options[@]}" --estimator "est-$1" \
    "$dir/data/train" "$dir/exp/lda" "$dir/exp/sat_$1" --prior-count=300
}

# own_systems: stages 4 to 7. A quick run, or --own-systems false, trains only what the papers need.
own_systems() {
  local exp=$dir/exp name rows
  if $quick || [ "$own_systems" = false ]; then
    if at_stage 6 && [[ $papers == all || $papers == *qfmllr* ]]; then train_sat fmllr; fi
    write_results </dev/null
    return
  fi
  if at_stage 4; then
    for name in deltas lda; do
      "$steps/decode.sh" "${job_options[@]}" "$exp/$name" "$dir/data/test" "$exp/$name/decode"
    done
  fi
  if at_stage 5; then
    for name in fmllr qfmllr; do
      adapt_and_decode "$exp/lda" $name --passes 1 --first-pass "$exp/lda/decode"
    done
  fi
  if at_stage 6; then
    for name in fmllr qfmllr; do train_sat $name; done
  fi
  if at_stage 7; then
    for name in fmllr qfmllr; do adapt_and_decode "$exp/sat_$name" $name; done
  fi
  rows=$(
    result gales deltas "$exp/deltas/decode" &&
      result qfmllr baseline "$exp/lda/decode" &&
      result qfmllr fmllr "$exp/lda/decode_fmllr" &&
      result qfmllr qfmllr "$exp/lda/decode_qfmllr" &&
      result gales sat-fmllr "$exp/sat_fmllr/decode_fmllr" &&
      result gales sat-qfmllr "$exp/sat_qfmllr/decode_qfmllr"
  )
  write_results <<<"$rows"
}

# run_paper NAME: that paper's experiment, on the model that suits it.
run_paper() {
  local model=deltas options=("${job_options[@]}" --score-every "$score_every" --report false)
  if [ -n "$closed_graph" ]; then options+=(--graph "$closed_graph"); fi
  case $1 in
    qfmllr)
      model=sat_fmllr
      if [ -n "$closed_graph" ]; then options+=(--open-graph "$dir/exp/deltas/graph"); fi
      ;;
    ivector)
      model=lda
      if $quick; then options+=(--dim-step 14); fi
      ;;
  esac
  "$root/egs/papers/$1.sh" "${options[@]}" \
    "$dir/exp/$model" "$dir/data/train" "$dir/data/test" "$dir/papers"
}

# write_report CORPUS TITLE [options of report.py...]: the page, with its command and its limits.
write_report() {
  local command="egs/$1/run.sh --corpus CORPUS" limits=() name used total
  [ "$speakers" -eq 0 ] || command+=" --speakers $speakers"
  [ "$test_speakers" -eq 0 ] || command+=" --test-speakers $test_speakers"
  [ "$dev" != true ] || command+=" --dev true"
  [ "$quick" != true ] || command+=" --quick true"
  [ "$score_every" -eq 1 ] || command+=" --score-every $score_every"
  [ "$papers" = all ] || command+=" --papers $papers"
  for name in train test; do
    used=$(grep -c . "$dir/data/$name/spk2utt")
    total=$(awk '!seen[$2]++' "$dir/raw/$name/utt2spk" | grep -c .)
    [ "$used" -eq "$total" ] ||
      limits+=(--limit "To save time, only $used of the $name set's $total speakers were used.")
  done
  if $quick; then
    limits+=(--limit "To save time, this is a quick run. It has Kaldi's cepstra and models of
      $gaussians Gaussians, from fewer passes of training.")
  fi
  python3 "$root/egs/papers/report.py" "$dir/papers" --title "The papers' experiments on $2" \
    --command "$command" --times "$dir/times.txt" "${limits[@]}" ${remark:+"--limit=$remark"} "${@:3}"
  say "wrote $dir/papers/RESULTS.md"
}

# rerun_papers CORPUS TITLE [options of report.py...]
# Stages 8 to 12, a paper each in the order of --papers, then the report. All is in $dir/papers.
rerun_papers() {
  local name rows
  if at_stage 7; then
    record_time "$dir/times.txt"
    rm -f "$dir/papers"/*/systems.txt # they were of the systems just replaced
  fi
  [ "$papers" != none ] || return 0
  local chosen=${papers/#all/$all_papers}
  for name in ${chosen//,/ }; do
    if at_stage "${stage_of[$name]}"; then run_paper "$name"; fi
  done
  write_report "$@"
  # A paper's rows are named apart from the recipe's own, which may be of another task.
  rows=$(
    awk -F '\t' 'NR > 1 && $1 !~ /^papers\//' "$dir/results.tsv"
    sed '1d; s|^|papers/|' "$dir/papers/results.tsv"
  )
  write_results <<<"$rows"
}
