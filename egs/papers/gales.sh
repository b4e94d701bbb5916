#!/usr/bin/env bash
# Usage: gales.sh [options] MODEL-DIR TRAIN TEST DIR
# Gales, "Maximum likelihood linear transformations for HMM-based speech recognition": tables I to
# III, in DIR/gales. Blocks need a model with deltas; after a projection the transforms are full.
# Stages: 0 first pass, 1 table I, 2 table II, 3 variances, 4 SAT, 5 table III, 6 and 7 the same with
# unconstrained transforms.
#   --rounds N             of speaker adaptive training [2]
#   --diag-count N         frames for each diagonal transform of table I [200]
#   --block-count N        frames for each block transform of table I [1000]

rounds=2 diag_count=200 block_count=1000
own_options=(rounds diag_count block_count)
# shellcheck source=egs/papers/paper.sh
. "$(dirname "$0")/paper.sh"
check_options() {
  [ "$rounds" -ge 1 ] || die "--rounds must be at least 1"
  require "$train"/{feats.scp,text}
}
start_paper "$@"
note rounds "$rounds"
note counts "$diag_count and $block_count"

# choose KIND FORM MIN-COUNT: sets the estimator, its options, and the decoder's option.
choose() {
  if [ "$1" = constrained ]; then
    estimator=est-fmllr apply=--transform form=(--fmllr-update-type="$2" --fmllr-min-count="$3")
  else
    estimator=est-mllr apply=--mllr form=(--update-type="$2" --min-count="$3")
  fi
  form+=(--blocks="$blocks")
}

# make_tree MODEL LEAVES: a tree for $here, in which silence is a class apart. Sets tree.
make_tree() {
  run "$here/log/regtree.log" qfmllr make-regtree --max-leaves="$2" --sil-phones="$silence_phones" \
    "$1" "$here/regtree"
  tree=(--regtree="$here/regtree")
}

# static STAGE NAME MODEL KIND TRANSFORMS [options of the estimator...]
# As in the paper, silence counts in full, and the second transform is its own.
static() {
  system "$1" "$2" || return 0
  choose "$4" block 500
  tree=()
  if [ "$5" -eq 2 ]; then make_tree "$3" 2; fi
  estimate $estimator 1 --model "$3" "$am" "$test" "$first_pass" "$here" \
    "${form[@]}" "${tree[@]}" --num-em-iters=2 "${@:6}"
  decode --model "$3" "$am" "$test" "$here" "${tree[@]}" "$apply=ark:$here/trans.ark"
}

baseline
for kind in constrained unconstrained; do
  for shape in diag block; do
    system 1 "incremental-$kind-$shape" || continue
    count=${shape}_count
    choose $kind $shape "${!count}"
    make_tree "$am/final.mdl" 32
    estimate $estimator 1 "$am" "$test" "$first_pass" "$here" "${form[@]}" "${tree[@]}" --incremental
    decode "$am" "$test" "$here" "${tree[@]}" --utt2spk= "$apply=ark:$here/trans.ark"
  done
done

for kind in constrained unconstrained; do
  for count in 1 2; do static 2 "$kind-$count" "$am/final.mdl" $kind $count; done
done
for kind in diag normalized-full efficient-full; do
  static 3 "variance-$kind" "$am/final.mdl" unconstrained 2 --variance=$kind
done

# SAT keeps the states, so the first pass serves its models too.
training=("${job_options[@]}" "${silence[@]}" --silence-weight 1 --rounds "$rounds" "$train" "$am")
if at_stage 4; then
  choose constrained block 500
  "$steps/train_sat.sh" "${training[@]}" "$dir/sat" "${form[@]}" --prior-count=0
fi
for ((round = 1; round <= rounds; round++)); do
  for count in 1 2; do
    static 5 "sat$round-constrained-$count" "$dir/sat/$((2 * round)).mdl" constrained $count
  done
done
if at_stage 6; then
  choose unconstrained block 500
  "$steps/train_sat_mllr.sh" "${training[@]}" "$dir/sat_mllr" "${form[@]}"
fi
static 7 "sat$rounds-unconstrained-2" "$dir/sat_mllr/final.mdl" unconstrained 2
finish_paper "$test"
