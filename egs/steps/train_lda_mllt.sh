#!/usr/bin/env bash
# Usage: train_lda_mllt.sh [options] DATA SRC-DIR DIR
# Trains a model on spliced cepstra with LDA and MLLT, from SRC-DIR's alignments of the same DATA.
# Stage N is the Nth pass.
#   --gaussians N  the total to mix up to [1000]
#   --passes N     rounds of aligning and re-estimating [4]
#   --context N    frames spliced on each side [3]
#   --dim N        dimension after LDA [40]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
gaussians=1000 passes=4 context=3 dim=40
parse_options 3 "$@"
data=${args[0]} src=${args[1]} dir=${args[2]}
require "$data/feats.scp" "$data/text" "$src/final.mdl" "$src/ali.ark" "$src/lang/lexicon.txt"
# shellcheck source=egs/steps/training.sh
. "$steps/training.sh"

if at_stage 0; then
  inherit "$src" "$dir" lang graph cmvn_opts ali.ark
  inherit_front_end "$src" "$dir"
  rm -f "$dir/final.mdl" "$dir/final.alimdl" "$dir/final.mat" "$dir/delta_opts"
  echo "--left-context=$context --right-context=$context" >"$dir/splice_opts"
  model_feats "$dir" "$data" # with no final.mat yet, these are the spliced features
  run "$dir/log/lda.log" "${feats[@]}" '|' \
    qfmllr est-lda --dim="$dim" "$src/final.mdl" ark:- "ark:$dir/ali.ark" "$dir/lda.mat"
  cp "$dir/lda.mat" "$dir/final.mat"
  cache_feats ""
  reestimate lda "$src/final.mdl" --restart --mix-up=$((gaussians / 2)) --num-iters=8
  run "$dir/log/mllt.log" qfmllr est-mllt "$dir/lda.mdl" "scp:$dir/cache/feats.scp" \
    "ark:$dir/ali.ark" "$dir/mllt.mat"
  run "$dir/log/compose.log" qfmllr compose-transforms "$dir/mllt.mat" "$dir/lda.mat" \
    "$dir/final.mat"
fi
cache_feats ""
if at_stage 0; then
  reestimate 0 "$dir/lda.mdl" --restart --mix-up=$((gaussians / 2)) --num-iters=8
fi

for ((pass = 1; pass <= passes; pass++)); do
  at_stage $pass || continue
  realign $pass "$dir/$((pass - 1)).mdl"
  reestimate $pass "$dir/$((pass - 1)).mdl" --mix-up="$gaussians"
done
finish "$passes"
