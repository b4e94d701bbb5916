#!/usr/bin/env bash
# Usage: qfmllr.sh [options] MODEL-DIR TRAIN TEST DIR
# Varadarajan, Povey and Chu, "Quick fMLLR": table 1 and figure 1, in DIR/qfmllr. TRAIN is not read.
# Stages: 0 first pass, 1 our defaults, 2 the safe variant, then one for each of --iterations.
#   --ranks LIST           below the feature dimension, which is exact fMLLR [1,2,5,10,20]
#   --iterations LIST      rounds of accumulation and update [1,3,6]

ranks=1,2,5,10,20 iterations=1,3,6
own_options=(ranks iterations)
# shellcheck source=egs/papers/paper.sh
. "$(dirname "$0")/paper.sh"
check_options() {
  whole_numbers --ranks "$ranks"
  whole_numbers --iterations "$iterations"
}
start_paper "$@"
labels=(--post-type=ali --silence-phones="$silence_phones" --silence-weight=0.01)
low=()
for rank in ${ranks//,/ }; do
  if [ "$rank" -lt "$dim" ]; then low+=("$rank"); fi
done
[ ${#low[@]} -gt 0 ] || die "--ranks has none below the feature dimension, $dim"
note ranks "${low[*]}"
note iterations "${iterations//,/ }"

# likelihood [options of compute-lik...]: of the first pass's states, with the Jacobian.
likelihood() {
  run "$here/log/likelihood.log" qfmllr compute-lik "${labels[@]}" --post="ark:$first_pass/ali.ark" \
    --utt2spk="ark:$test/utt2spk" "$@" "$src/final.mdl" "scp:$test/feats.scp" ark:/dev/null
  sed -n 's/.*Overall log-likelihood per frame is \([^ ]*\) .*/\1/p' "$here/log/likelihood.log" \
    >"$here/loglike"
}

# adapted STAGE NAME ESTIMATOR [its options...]: the estimator is one process, timed alone.
adapted() {
  system "$1" "$2" || return 0
  # shellcheck disable=SC2016
  run "$here/log/estimate.log" bash -c 'TIMEFORMAT="CPU seconds %U %S"; time "$@"' timed \
    qfmllr "${@:3}" "${labels[@]}" --spk2utt="ark:$test/spk2utt" \
    "$src/final.mdl" "scp:$test/feats.scp" "ark:$first_pass/ali.ark" "ark:$here/trans.ark"
  sed -n 's/^CPU seconds //p' "$here/log/estimate.log" | tr , . >"$here/seconds"
  likelihood --transform="ark:$here/trans.ark"
  decode --graph "$graph" "$src" "$test" "$here" --transform="ark:$here/trans.ark"
}

baseline
if at_stage 0; then likelihood; fi
adapted 1 default est-qfmllr
as_in_recipes 1 default-prior "$src" qfmllr
as_in_recipes 1 exact-prior "$src" fmllr
for rank in "${low[@]}"; do
  adapted 2 "rank$rank-safe" est-qfmllr --rank="$rank" --refine=0 --safe
done
column=3
for count in ${iterations//,/ }; do
  for rank in "${low[@]}"; do
    adapted $column "rank$rank-iter$count" \
      est-qfmllr --rank="$rank" --refine=0 --num-em-iters="$count"
  done
  adapted $column "exact-iter$count" est-fmllr --num-em-iters="$count"
  column=$((column + 1))
done
finish_paper "$test"
