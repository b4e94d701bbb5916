#!/usr/bin/env bash
# Usage: ivector.sh [options] MODEL-DIR TRAIN TEST DIR
# Bacchiani, "Rapid adaptation for mobile speech applications": figure 3 beside fMLLR, in DIR/ivector.
# As in the paper, utterances share nothing: each has its own room, noise and cepstral mean, in TRAIN
# and in TEST. The model is retrained on such speech.
#   --responses DIR  Aachen's impulse responses, air_phone_*.mat [simulated rooms]
#   --ivector-dim N  the largest dimension, which the claims judge [28]
#   --dim-step N     between one dimension and the next [7]
#   --prior-count X  of train-ivector [30.0]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/papers/experiment.sh
. "$root/egs/papers/experiment.sh"
responses='' ivector_dim=28 dim_step=7 prior_count=30.0
read_arguments "$@"
((ivector_dim && dim_step)) || die "--ivector-dim and --dim-step must be at least 1"
require "$train"/{feats.scp,text}
start
dims=$(seq "$dim_step" "$dim_step" $((ivector_dim - 1)) && echo "$ivector_dim")
note dims "$dims" prior_count "$prior_count"

# on_their_own SET DATA: the model's features, from cepstra without each utterance's mean.
on_their_own() { new_features "$1" "$2" qfmllr model-feats "$src" "scp:$2/feats.scp"; }

# The speech. TRAIN is also heard at two other speeds, as voices that the model has not fitted.
copies=("$train")
if has_audio "$train" && has_audio "$test"; then
  rooms=--rt60=0.3
  if [ -n "$responses" ]; then measured_rooms 'hhp|hfrp'; fi
  channel=(--snr=20 --snr-spread=10 --compression=1 --low-freq=0 --high-freq=0)
  note rooms "${responses:+measured}" channel "${channel[*]}"
  simulate test-cepstra "$test" --per-utterance true -- "$rooms" "${channel[@]}"
  test=$sets/test-cepstra copies=()
  for speed in 1.0 0.9 1.1; do
    simulate "speed$speed" "$train" --per-utterance true --speed $speed -- \
      "$rooms" "${channel[@]}" --seed=${#copies[@]}
    copies+=("$sets/speed$speed")
  done
else
  warn "the speech stays as it is: rooms and speeds need wav.scp and an mfcc.conf in TRAIN and TEST"
fi
mkdir -p "$sets/copies"
for table in feats.scp text utt2spk; do
  for copy in "${!copies[@]}"; do sed "s/^/$copy-/" "${copies[copy]}/$table"; done >"$sets/copies/$table"
done
on_their_own test "$test"
on_their_own mixed "${copies[0]}"
on_their_own all-speeds "$sets/copies"
every_nth scored "$sets/test" "$score_every" 0

# The model, and the basis: section 2. Every utterance is its own speaker.
features train "$train"
retrain_in_single_pass single-pass mixed
train_twice retrained "$dir/single-pass/final.mdl" mixed
model=$dir/retrained/final.mdl
align basis "$model" all-speeds "$sets/all-speeds/text"
if [ ! -f "$dir/basis/final.ie" ]; then
  cmd=${cmd:+$cmd --num-threads $nj} run "$dir/log/basis.train.log" qfmllr train-ivector \
    --num-threads="$nj" --ivector-dim="$ivector_dim" --dim-step="$dim_step" --prior-count="$prior_count" \
    --stage-dir="$dir/basis" --post-type=ali \
    "$model" "scp:$sets/all-speeds/feats.scp" "ark:$dir/basis/ali.ark" "$dir/basis/final.ie"
fi

# Figure 3: an i-vector from the first pass of each utterance alone.
decode baseline "$model" test
for dim in $dims; do
  mkdir -p "$dir/ivector-$dim"
  extractor=$dir/basis/$dim.ie ivectors=$dir/ivector-$dim/ivectors.ark
  run_on scored "ivector-$dim.extract" qfmllr extract-ivector --post-type=ali "$model" "$extractor" \
    "scp:$sets/scored/split/JOB/feats.scp" "ark:$dir/baseline/ali.ark" "ark:${ivectors%.ark}.JOB.ark"
  gather "$ivectors"
  decode "ivector-$dim" "$model" scored --utt2spk= --ivector-extractor="$extractor" --ivectors="ark:$ivectors"
done

# Section 1: linear transforms, of one utterance and of a speaker's pool. Without a prior, one
# utterance is too little for any fMLLR.
fmllr=(est-fmllr --prior-count=300 --silence-phones="$silence_phones" --silence-weight=0.01)
estimate fmllr-utterance "$model" scored baseline "${fmllr[@]}" --spk2utt=
decode fmllr-utterance "$model" scored --utt2spk= --transform="ark:$dir/fmllr-utterance/trans.ark"
estimate fmllr-speaker "$model" test baseline "${fmllr[@]}"
decode fmllr-speaker "$model" scored --transform="ark:$dir/fmllr-speaker/trans.ark"
finish scored
