#!/usr/bin/env bash
# Usage: train_sat.sh [options] DATA SRC-DIR DIR [options of the estimator...]
# Speaker adaptive training with constrained transforms (Gales 1998, sections 4 and 5.3). Each round
# estimates a transform for every speaker, then twice aligns and re-estimates the model on the
# transformed features. final.alimdl is the same model for unadapted features, and fmllr.prior is
# learned from the speakers' transforms, for adapting from little speech. Stage N is round N.
#   --estimator NAME       est-fmllr or est-qfmllr [est-fmllr]
#   --rounds N             [2]
#   --silence-weight W     weight of the frames of silence in the transforms [0.01]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --graph DIR            for a Kaldi model, the HCLG.fst to align within [SRC-DIR/graph]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
estimator=est-fmllr rounds=2 silence_weight=0.01 silence_phones='' graph=''
parse_options 3+ "$@"
data=${args[0]} src=${args[1]} dir=${args[2]}
require "$data/feats.scp" "$data/text" "$src/final.mdl"
[ "$rounds" -ge 1 ] || die "--rounds must be at least 1"
[ -f "$src/lang/lexicon.txt" ] || find_graph "$src"
find_silence "$src"
# shellcheck source=egs/steps/training.sh
. "$steps/training.sh"

if at_stage 0; then start_from "$src/final.mdl"; fi
cache_feats ""
if at_stage 0; then
  si_model=$src/final.alimdl
  [ -f "$si_model" ] || si_model=$src/final.mdl
  realign 0 "$si_model"
fi

for ((round = 1; round <= rounds; round++)); do
  transform=ark:$dir/round$round/trans.ark
  at_stage $round || continue
  start=()
  if [ $round -gt 1 ]; then
    start=(--init-transform="ark:$dir/round$((round - 1))/trans.ark")
  elif [ -f "$src/final.alimdl" ]; then
    start=(--align-model="$src/final.alimdl")
  fi
  "$steps/estimate.sh" "${job_options[@]}" --estimator "$estimator" \
    --model "$dir/$((2 * round - 2)).mdl" \
    --silence-phones "$silence_phones" --silence-weight "$silence_weight" \
    "$dir" "$data" "$dir" "$dir/round$round" "${start[@]}" "${extra[@]}"
  cache_feats "$transform"
  for pass in $((2 * round - 1)) $((2 * round)); do
    realign $pass "$dir/$((pass - 1)).mdl"
    reestimate $pass "$dir/$((pass - 1)).mdl" --num-iters=2
  done
done

at_stage "$rounds" || cache_feats "$transform"
model_feats "$dir" "$data"
run "$dir/log/alimdl.log" "${feats[@]}" '|' qfmllr train-gmm --align-feats=ark:- \
  "$dir/$((2 * rounds)).mdl" "scp:$dir/cache/feats.scp" "ark:$dir/ali.ark" "$dir/final.alimdl"
cp "$dir/round$rounds/trans.ark" "$dir/trans.ark"
rm -f "$dir/fmllr.prior"
qfmllr train-fmllr-prior "$dir/$((2 * rounds)).mdl" "ark:$dir/trans.ark" "$dir/fmllr.prior" \
  2>"$dir/log/prior.log" || warn "there is no fmllr.prior: $(tail -n 1 "$dir/log/prior.log" | cut -d ' ' -f 3-)"
finish $((2 * rounds))
