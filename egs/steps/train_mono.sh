#!/usr/bin/env bash
# Usage: train_mono.sh [options] DATA LEXICON DIR
# Trains three-state phone HMMs from a flat start, on mean-normalised cepstra with deltas.
# LEXICON has a word and its phones on each line. Stage N is the Nth pass.
#   --gaussians N  the total to mix up to [1000]
#   --passes N     rounds of aligning and re-estimating [12]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
gaussians=1000 passes=12
parse_options 3 "$@"
data=${args[0]} lexicon=${args[1]} dir=${args[2]}
require "$data/feats.scp" "$data/text" "$lexicon"
# shellcheck source=egs/steps/training.sh
. "$steps/training.sh"

if at_stage 0; then
  inherit_front_end "$data" "$dir"
  rm -rf "$dir/final.mdl" "$dir/final.alimdl" "$dir/final.mat" "$dir/splice_opts" "$dir/graph"
  echo --norm-vars=false >"$dir/cmvn_opts"
  echo --delta-order=2 >"$dir/delta_opts"
  run "$dir/log/lang.log" qfmllr make-lang "$lexicon" "$dir/lang"
fi
cache_feats ""
if at_stage 0; then
  run "$dir/log/init.log" qfmllr init-gmm "$dir/lang" "scp:$dir/cache/feats.scp" "$dir/flat.mdl"
  realign 0 "$dir/flat.mdl" --equal
  reestimate 0 "$dir/flat.mdl" --num-iters=1
fi

# The mixtures stay single until the alignments have settled, and stop growing before the end.
for ((pass = 1; pass <= passes; pass++)); do
  at_stage $pass || continue
  realign $pass "$dir/$((pass - 1)).mdl"
  grown=$((pass < passes - 1 ? pass : passes))
  reestimate $pass "$dir/$((pass - 1)).mdl" --mix-up=$((gaussians * grown * grown / passes / passes))
done
finish "$passes"
