# shellcheck shell=bash disable=SC2154
# What the recipes share, on top of common.sh: the environment, the systems and the results.

# ensure_environment: unless qfmllr and its recipe packages are at hand, installs them in .venv.
ensure_environment() {
  local venv=$root/.venv
  local check='import importlib.util as u, sys
sys.exit(not all(map(u.find_spec, sys.argv[1:])))'
  local needs=(qfmllr kaldifst kaldilm kaldialign)
  needs+=(soundfile python_speech_features espeakng_loader matplotlib)
  python3 -I -c "$check" "${needs[@]}" 2>/dev/null && return
  if ! "$venv/bin/python3" -I -c "$check" "${needs[@]}" 2>/dev/null; then
    say "installing qfmllr and the recipes' packages in $venv"
    python3 -m venv "$venv" || die "python3 -m venv failed: is Python's venv module installed?"
    (cd "$root" && "$venv/bin/python3" -m pip install --quiet --editable '.[recipes]') ||
      die "pip could not install the packages; see its messages above"
  fi
  PATH=$venv/bin:$PATH
}

# prepare_features NAME...: $dir/data/NAME from $dir/raw/NAME, cut to the speakers asked for.
prepare_features() {
  local name raw count
  for name in "$@"; do
    raw=$dir/raw/$name count=${speakers:-0}
    if [[ $name == test && ${test_speakers:-0} -gt 0 ]]; then count=$test_speakers; fi
    if [ "$count" -gt 0 ]; then
      run "$dir/log/subset_$name.log" qfmllr subset-data --num-speakers="$count" "$raw" "$raw-few"
      raw=$raw-few
    fi
    "$steps/make_mfcc.sh" "${job_options[@]}" "$raw" "$dir/data/$name"
  done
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
    "$1" "$dir/data/test" "$1/adapt_$2"
  "$steps/decode.sh" "${job_options[@]}" "$1" "$1/adapt_$2" "$1/decode_$2"
}

# result PAPER SYSTEM DECODE-DIR: prints a row of results.tsv.
result() {
  require "$3/errors.txt"
  LC_ALL=C awk -v paper="$1" -v name="$2" '{ errors += $2; words += $3 }
    END { printf "%s\t%s\t%d\t%d\t%.2f\n", paper, name, errors, words, 100 * errors / words }' \
    "$3/errors.txt"
}

# write_results: standard input, rows from `result`, becomes $dir/results.tsv.
write_results() {
  { printf 'paper\tsystem\terrors\twords\twer\n' && cat; } >"$dir/results.tsv.part"
  mv "$dir/results.tsv.part" "$dir/results.tsv"
}

# record_time FILE: adds a line of this script's elapsed and CPU seconds. Stage 0 starts FILE anew.
record_time() {
  if at_stage 0; then : >"$1"; fi
  times >"$1.part"
  tr ',ms' '.  ' <"$1.part" | LC_ALL=C awk -v elapsed=$SECONDS \
    '{ cpu += 60 * ($1 + $3) + $2 + $4 } END { print elapsed, cpu }' >>"$1"
  rm "$1.part"
}

# train_and_test GAUSSIANS DECODE-CONFIG: stages 2 to 7 of a corpus's recipe, from $dir/data.
train_and_test() {
  local train=$dir/data/train test=$dir/data/test exp=$dir/exp name rows
  if at_stage 2; then
    "$steps/train_mono.sh" "${job_options[@]}" --gaussians "$1" \
      "$train" "$dir/raw/lexicon.txt" "$exp/deltas"
    "$steps/make_graph.sh" "${job_options[@]}" --decode-config "$2" \
      --text "$dir/raw/train/text" "${lm_options[@]}" "$exp/deltas"
  fi
  if at_stage 3; then
    "$steps/train_lda_mllt.sh" "${job_options[@]}" --gaussians "$1" "$train" "$exp/deltas" "$exp/lda"
  fi
  if at_stage 4; then
    for name in deltas lda; do
      "$steps/decode.sh" "${job_options[@]}" "$exp/$name" "$test" "$exp/$name/decode"
    done
  fi
  if at_stage 5; then
    for name in fmllr qfmllr; do
      adapt_and_decode "$exp/lda" $name --passes 1 --first-pass "$exp/lda/decode"
    done
  fi
  if at_stage 6; then
    for name in fmllr qfmllr; do
      "$steps/train_sat.sh" "${job_options[@]}" --estimator est-$name \
        "$train" "$exp/lda" "$exp/sat_$name"
    done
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
  if at_stage 7; then record_time "$dir/times.txt"; fi
}

# write_report DIR [options of report.py...]
write_report() {
  python3 "$root/egs/papers/report.py" "$@"
  say "wrote $1/RESULTS.md"
}

all_papers=qfmllr,gales,ivector,cdf,wpc

check_papers() {
  local name="(${all_papers//,/|})"
  [[ $papers =~ ^(all|none|$name(,$name)*)$ ]] ||
    die "--papers takes all, none or some of $all_papers, not '$papers'"
}

# rerun_papers CORPUS TITLE: stages 8 to 12, a paper each, then the report. All is in $dir/papers.
rerun_papers() {
  local out=$dir/papers number=7 name model rows used total
  local command="egs/$1/run.sh --corpus CORPUS" limits=()
  if at_stage 7; then rm -f "$out"/*/systems.txt; fi # they were of the systems just replaced
  [ "$papers" != none ] || return 0
  say "$dir/results.tsv has the recipe's own systems; the papers' experiments follow"
  for name in ${all_papers//,/ }; do
    number=$((number + 1)) model=deltas
    if [[ $name == qfmllr || $name == ivector ]]; then model=lda; fi
    if at_stage $number && [[ $papers == all || ,$papers, == *,$name,* ]]; then
      "$root/egs/papers/$name.sh" "${job_options[@]}" --reuse true --report false \
        "$dir/exp/$model" "$dir/data/train" "$dir/data/test" "$out"
    fi
  done

  [ "$speakers" -eq 0 ] || command+=" --speakers $speakers"
  [ "$test_speakers" -eq 0 ] || command+=" --test-speakers $test_speakers"
  [ "$dev" != true ] || command+=" --dev true"
  [ "$papers" = all ] || command+=" --papers $papers"
  for name in train test; do
    used=$(grep -c . "$dir/data/$name/spk2utt")
    total=$(awk '!seen[$2]++' "$dir/raw/$name/utt2spk" | grep -c .)
    [ "$used" -eq "$total" ] ||
      limits+=(--limit "To save time, only $used of the $name set's $total speakers were used.")
  done
  write_report "$out" --title "The papers' experiments on $2" --command "$command" \
    --times "$dir/times.txt" "${limits[@]}" ${remark:+"--limit=$remark"}
  rows=$(awk -F '\t' 'FNR > 1 && !seen[$1, $2]++' <(cat "$dir/results.tsv") <(cat "$out/results.tsv"))
  write_results <<<"$rows"
}
