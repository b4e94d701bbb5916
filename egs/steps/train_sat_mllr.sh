#!/usr/bin/env bash
# Usage: train_sat_mllr.sh [options] DATA SRC-DIR DIR [options of est-mllr...]
# Speaker adaptive training with unconstrained transforms (Gales 1998, section 4). Each round
# estimates a global MLLR transform for every speaker, then twice aligns and re-estimates the model
# under those transforms. Decode with --mllr; final.alimdl, for the first pass, is SRC-DIR's model.
# Stage N is round N.
#   --rounds N             [2]
#   --silence-weight W     weight of the frames of silence in the transforms [0.01]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --graph DIR            for a Kaldi model, the HCLG.fst to align within [SRC-DIR/graph]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
rounds=2 silence_weight=0.01 silence_phones='' graph=''
parse_options 3+ "$@"
model=''
data=${args[0]} src=${args[1]} dir=${args[2]}
require "$data/feats.scp" "$data/text"
[ "$rounds" -ge 1 ] || die "--rounds must be at least 1"
[[ " ${extra[*]}" != *" --regtree"* ]] || die "training uses one transform per speaker: no --regtree"
find_model "$src" "$data"
[ -f "$src/lang/lexicon.txt" ] || find_graph "$src"
find_silence "$src"
# shellcheck source=egs/steps/training.sh
. "$steps/training.sh"

if at_stage 0; then start_from "$model"; fi
cache_feats ""
for ((job = 1; job <= jobs; job++)); do cat "$dir/split/$job/spk2utt"; done >"$dir/cache/spk2utt"
if at_stage 0; then realign 0 "$dir/0.mdl"; fi

for ((round = 1; round <= rounds; round++)); do
  at_stage $round || continue
  transform=ark:$dir/round$round/trans.ark
  # Two iterations, since the first shares the frames among Gaussians that are not yet adapted.
  "$steps/estimate.sh" "${job_options[@]}" --estimator est-mllr --model "$dir/$((2 * round - 2)).mdl" \
    --silence-phones "$silence_phones" --silence-weight "$silence_weight" \
    "$dir" "$data" "$dir" "$dir/round$round" --num-em-iters=2 "${extra[@]}"
  for pass in $((2 * round - 1)) $((2 * round)); do
    realign $pass "$dir/$((pass - 1)).mdl" --mllr="$transform" --utt2spk="ark:$data/utt2spk"
    run "$dir/log/train.$pass.log" qfmllr est-sat-model --post-type=ali \
      --spk2utt="ark:$dir/cache/spk2utt" "$dir/$((pass - 1)).mdl" "$transform" \
      "scp:$dir/cache/feats.scp" "ark:$dir/ali.ark" "$dir/$pass.mdl"
  done
done

cp "$dir/round$rounds/trans.ark" "$dir/trans.ark"
cp "$dir/0.mdl" "$dir/final.alimdl"
cp "$dir/$((2 * rounds)).mdl" "$dir/final.mdl"
rm -r "$dir/cache" "$dir/split"
say "wrote $dir/final.mdl"
check_training_losses $((2 * rounds))
