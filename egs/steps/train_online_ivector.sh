#!/usr/bin/env bash
# Usage: train_online_ivector.sh [options] DATA DIR [--options=of train-online-ivector...]
# Trains an online i-vector extractor of Kaldi's kind. One job trains the PCA and the UBM, on a
# sample. In each iteration, --nj jobs then accumulate statistics, and one adds them and updates.
# --stage N resumes at iteration N. On one machine, qfmllr train-online-ivector is quicker.
#   --num-iters N  EM iterations of the extractor [10]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
num_iters=10
parse_options 2+ "$@"
data=${args[0]} dir=${args[1]} work=${args[1]}/work
((num_iters)) || die "--num-iters must be at least 1"
accumulating=() updating=()
for word in "${extra[@]}"; do
  [[ $word == --* ]] || die "after DIR, write each option as --name=value; found '$word'"
  name=${word%%=*}
  case ${name//_/-} in
    --num-iters | --config | --speakers | --speaker-pattern) die "$name cannot come after DIR" ;;
    --gaussian-min-count | --variance-floor-factor | --diagonalize) updating+=("$word") ;;
    --num-gselect | --min-post | --posterior-scale | --subsample | --mfcc-config | --channel | \
      --check-front-end | --strict | --num-threads) accumulating+=("$word") ;;
  esac
done

[ "$stage" -eq 0 ] || require "$work/$((stage - 1))/final.ie"
split_data "$data" "$dir"
if at_stage 0; then
  run "$dir/log/ubm.log" qfmllr train-online-ivector --num-iters=0 "${extra[@]}" "$data" "$work/0"
fi

for ((iteration = 1; iteration <= num_iters; iteration++)); do
  at_stage $iteration || continue
  say "iteration $iteration; --stage $iteration resumes here"
  previous=$work/$((iteration - 1)) next=$work/$iteration accumulators=()
  rm -rf "$next"
  if [ "$iteration" -eq "$num_iters" ]; then next=$dir; fi
  run "$dir/log/acc.$iteration.JOB.log" qfmllr acc-online-ivector "${accumulating[@]}" \
    "$previous" "$dir/split/JOB" "$work/acc.JOB"
  for ((job = 1; job <= jobs; job++)); do accumulators+=("$work/acc.$job"); done
  run "$dir/log/update.$iteration.log" qfmllr est-online-ivector "${updating[@]}" \
    "$previous" "${accumulators[@]}" "$next"
  rm -r "$previous" "${accumulators[@]}"
done
rm -r "$dir/split"
rmdir "$work" 2>/dev/null || true
say "wrote $dir/final.ie"
check_losses "$data" "$dir/log/acc.$num_iters".*.log
