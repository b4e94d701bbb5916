#!/usr/bin/env bash
# Usage: gales.sh [options] MODEL-DIR TRAIN TEST DIR
# Gales, "Maximum likelihood linear transformations for HMM-based speech recognition": tables I to III,
# in DIR/gales. As in the paper, silence counts in full. Blocks need a model with deltas; after a
# projection the transforms are full.
#   --rounds N       of speaker adaptive training [2]
#   --diag-count N   frames for a diagonal transform in table I [200]
#   --block-count N  frames for a block-diagonal one [1000]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/papers/experiment.sh
. "$root/egs/papers/experiment.sh"
rounds=2 diag_count=200 block_count=1000
read_arguments "$@"
[ "$rounds" -ge 1 ] || die "--rounds must be at least 1"
require "$train"/{feats.scp,text}
start
note rounds "$rounds" diag_count "$diag_count" block_count "$block_count"

# transforms NAME MODEL SET ALIGNED KIND FORM LEAVES FRAMES [options of the estimator...]
# Sets the array `adapted` to the options that apply them. Silence has a leaf of the tree to itself.
transforms() {
  local tree=() estimator
  if [ "$7" -gt 1 ]; then
    mkdir -p "$dir/$1"
    run_here "$1.regtree" qfmllr make-regtree --max-leaves="$7" --sil-phones="$silence_phones" \
      "$2" "$dir/$1/regtree"
    tree=(--regtree="$dir/$1/regtree")
  fi
  if [ "$5" = constrained ]; then
    estimator=(est-fmllr --fmllr-update-type="$6" --fmllr-min-count="$8")
    adapted=("${tree[@]}" --transform="ark:$dir/$1/trans.ark")
  else
    estimator=(est-mllr --update-type="$6" --min-count="$8")
    adapted=("${tree[@]}" --mllr="ark:$dir/$1/trans.ark")
  fi
  estimate "${@:1:4}" "${estimator[@]}" --blocks="$blocks" "${tree[@]}" "${@:9}"
}

# table_one PREFIX MODEL SET FIRST-PASS
# Section 5.2: each sentence has transforms from its speaker's earlier ones.
table_one() {
  local kind
  every_nth "$3-scored" "$sets/$3" "$score_every" 0
  decode "$4" "$2" "$3"
  for kind in constrained unconstrained; do
    transforms "$1-$kind-diag" "${@:2}" $kind diag 32 "$diag_count" --incremental
    decode "$1-$kind-diag" "$2" "$3-scored" "${adapted[@]}" --utt2spk=
    transforms "$1-$kind-block" "${@:2}" $kind block 8 "$block_count" --incremental
    decode "$1-$kind-block" "$2" "$3-scored" "${adapted[@]}" --utt2spk=
  done
}

# static SYSTEM MODEL KIND [options of the estimator...]
# Section 5.3: one transform; the first pass's words aligned again under it; and then two transforms.
static() {
  transforms "$1-single" "$2" test baseline "$3" block 1 500
  align "$1-single" "$2" test "$dir/baseline/hyp.txt" "${adapted[@]}"
  transforms "$1" "$2" test "$1-single" "$3" block 2 500 --num-em-iters=2 "${@:4}"
  decode "$1" "$2" test-scored "${adapted[@]}"
}

features test "$test"
features train "$train"
table_one incremental "$model" test baseline

# Table I, task S5: a second channel, with a model that is retrained on it in a single pass.
if has_audio "$train" && has_audio "$test"; then
  channel=(--rt60=0.2 --direct-ratio=12 --snr=25 --low-freq=0 --high-freq=0)
  note channel "${channel[*]}"
  simulate train-cepstra "$train" -- "${channel[@]}"
  simulate test-cepstra "$test" -- "${channel[@]}"
  features channel-train "$sets/train-cepstra"
  features channel-test "$sets/test-cepstra"
  retrain_in_single_pass channel-model channel-train
  table_one channel "$dir/channel-model/final.mdl" channel-test channel-baseline
else
  warn "there is no second channel: it needs wav.scp and an mfcc.conf in TRAIN and TEST"
fi

# Table II.
static constrained-2 "$model" constrained
static unconstrained-2 "$model" unconstrained
static variance-efficient-full "$model" unconstrained --variance=efficient-full

# Table III: speaker adaptive training. The control has as many passes of training, and no transforms.
align train-ali "$model" train "$sets/train/text"
sat=$model control=$model set=train aligned=train-ali
for ((round = 1; round <= rounds; round++)); do
  transforms "sat$round" "$sat" $set $aligned constrained block 1 500
  new_features "train$round" "$sets/$set" qfmllr apply-transform --utt2spk="ark:$sets/$set/utt2spk" \
    "ark:$dir/sat$round/trans.ark" "scp:$sets/$set/feats.scp"
  set=train$round aligned=sat$round
  train_twice "sat$round" "$sat" "$set"
  train_twice "control$round" "$control" train
  sat=$dir/sat$round/final.mdl control=$dir/control$round/final.mdl
done
static "sat$rounds-constrained-2" "$sat" constrained
static control-constrained-2 "$control" constrained
finish test-scored
