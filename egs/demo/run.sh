#!/usr/bin/env bash
# Usage: run.sh [options]
# Makes a synthetic corpus, trains a recogniser on it, and adapts to voices it has not heard.
#   --dir DIR         for all output, results.tsv included [exp/demo]
#   --train-voices N  [40]
#   --test-voices N   [12]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
dir=exp/demo train_voices=40 test_voices=12
parse_options 0 "$@"
dir=$(absolute "$dir")
train=$dir/data/train test=$dir/data/test model=$dir/exp/deltas
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
ensure_environment

if at_stage 0; then
  say "making a synthetic corpus of $train_voices training and $test_voices test voices"
  run "$dir/log/corpus.log" python3 "$root/egs/demo/make_corpus.py" "$dir/raw" \
    "$train_voices" "$test_voices"
fi
if at_stage 1; then prepare_features train test; fi
if at_stage 2; then
  say "training"
  "$steps/train_mono.sh" "${job_options[@]}" --gaussians 300 --passes 8 \
    "$train" "$dir/raw/lexicon.txt" "$model"
  "$steps/make_graph.sh" "${job_options[@]}" --text "$train/text" "$model"
fi

# timed DIR COMMAND...: runs COMMAND, and keeps its seconds in DIR/seconds.
timed() {
  local TIMEFORMAT=%1R
  mkdir -p "$1"
  { time "${@:2}" 2>&3; } 3>&2 2>"$1/seconds"
}

# Each system decodes into a directory of its name. The adapted ones start from the baseline's words.
if at_stage 3; then
  timed "$model/baseline" "$steps/decode.sh" "${job_options[@]}" "$model" "$test" "$model/baseline"
fi
for name in fmllr qfmllr; do
  at_stage 4 || continue
  timed "$model/estimate_$name" "$steps/estimate.sh" "${job_options[@]}" --estimator est-$name \
    "$model" "$test" "$model/baseline" "$model/estimate_$name" --prior-count=300
  timed "$model/$name" "$steps/decode.sh" "${job_options[@]}" "$model" "$test" "$model/$name" \
    --transform="ark:$model/estimate_$name/trans.ark"
done

rows=$(for name in baseline fmllr qfmllr; do result qfmllr $name "$model/$name" || exit; done)
write_results <<<"$rows"
printf '\nUnseen voices of the synthetic corpus (%s)\n' "$dir/results.tsv"
format='%-9s %7s %6s %6s %22s %13s %11s\n'
# shellcheck disable=SC2059
printf "$format" system errors words 'WER %' 'log-likelihood/frame' 'estimate (s)' 'decode (s)'
while read -r _ name errors words wer; do
  loglike=$(LC_ALL=C awk '{ n += $2; sum += $3 } END { printf "%.2f", sum / n }' \
    "$model/$name/loglikes.txt")
  estimate=-
  [ "$name" = baseline ] || estimate=$(cat "$model/estimate_$name/seconds")
  # shellcheck disable=SC2059
  printf "$format" "$name" "$errors" "$words" "$wer" "$loglike" "$estimate" \
    "$(cat "$model/$name/seconds")"
done <<<"$rows"

# The whole job again as one command, which is how to adapt recordings of your own.
whole_job=(qfmllr adapt --graph="$model/graph" "$model" "$dir/raw/test" "$dir/adapted")
printf '\nThe same in one command, from the audio:\n '
printf ' %q' "${whole_job[@]}"
printf '\n'
"${whole_job[@]}" --print-args=false --num-threads="$nj"
# The script may have found qfmllr in .venv, which the user's own shell does not search.
programs=$(printf %q "$(dirname "$(command -v qfmllr)")")
cat <<END

The report is $dir/adapted/report.html; open it in a browser.
If your shell does not find qfmllr, put it on PATH:
  export PATH=$programs:\$PATH
Try next:
  docs/tutorial.md, which gets word times and adapts the model itself;
  a Kaldi or MFA model, and a folder of your own recordings (docs/adapt.md, docs/mfa.md).
END
