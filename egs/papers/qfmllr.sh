#!/usr/bin/env bash
# Usage: qfmllr.sh [options] MODEL-DIR TRAIN TEST DIR
# Varadarajan, Povey and Chu, "Quick fMLLR": table 1, in DIR/qfmllr. As in the paper, MODEL-DIR should
# be trained adaptively: final.alimdl makes the first pass, and final.mdl is adapted. TRAIN is not read.
#   --ranks LIST       below the feature dimension; the claims judge the first [1]
#   --iterations LIST  of accumulation and update [1,6]
#   --spreads LIST     shares of the spread of the model's log variances, for the likelihood [0.75,0.5,0.25]
#   --open-graph DIR   if --graph is of a closed task: one to compare it with

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/papers/experiment.sh
. "$root/egs/papers/experiment.sh"
ranks='' iterations=1,6 spreads=0.75,0.5,0.25 open_graph=''
read_arguments "$@"
ranks=${ranks:-1}
list_of ranks '[1-9][0-9]*'
list_of iterations '[1-9][0-9]*'
list_of spreads '0(\.[0-9]+)?'
start
note ranks "$ranks" iterations "$iterations" spreads "$spreads"
sat=$src/final.mdl rank=${ranks%%,*}
silence=(--silence-phones="$silence_phones" --silence-weight=0.01)
as_in_paper=(--refine=0 --prior-count=0)

# likelihood NAME MODEL [options of compute-lik...]: of the first pass's states, with the Jacobian.
likelihood() {
  mkdir -p "$dir/$1"
  run "$dir/log/$1.likelihood.log" qfmllr compute-lik --post-type=ali --post="ark:$dir/first-pass/ali.ark" \
    "${silence[@]}" --utt2spk="ark:$sets/test/utt2spk" "${@:3}" \
    "$2" "scp:$sets/test/feats.scp" "ark,t:$dir/$1/likelihoods.txt"
}

# adapt NAME MODEL PROGRAM [options...]: an unsupervised transform for each speaker.
adapt() {
  estimate "$1" "$2" test first-pass "${@:3}" "${silence[@]}"
  likelihood "$1" "$2" --transform="ark:$dir/$1/trans.ark"
}

# row SYSTEM PROGRAM [options...]
row() {
  adapt "$1" "$sat" "${@:2}"
  decode "$1" "$sat" scored --transform="ark:$dir/$1/trans.ark"
}

features test "$test"
every_nth scored "$sets/test" "$score_every" 0
decode first-pass "$model" test
if [ -n "$open_graph" ]; then graph=$(absolute "$open_graph") decode open-task "$model" scored; fi

# Table 1.
decode baseline "$sat" scored
likelihood baseline "$sat"
for count in ${iterations//,/ }; do
  for n in ${ranks//,/ }; do
    row "rank$n-iter$count" est-qfmllr "${as_in_paper[@]}" --rank="$n" --num-em-iters="$count"
  done
  row "exact-iter$count" est-fmllr --num-em-iters="$count"
done
row "rank$rank-safe" est-qfmllr "${as_in_paper[@]}" --rank="$rank" --safe
row default est-qfmllr

# The first iteration again, under models whose variances differ less from Gaussian to Gaussian.
for spread in ${spreads//,/ }; do
  narrow=$sets/spread$spread.mdl
  run_here "spread$spread" python3 "$root/egs/papers/narrow_variances.py" "$spread" "$sat" "$narrow"
  likelihood "spread$spread-baseline" "$narrow"
  adapt "spread$spread-quick" "$narrow" est-qfmllr "${as_in_paper[@]}" --rank="$rank"
  adapt "spread$spread-exact" "$narrow" est-fmllr
done
finish scored
