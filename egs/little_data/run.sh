#!/usr/bin/env bash
# Usage: run.sh [options] MODEL-DIR TRAIN-DATA TEST-DATA DIR
# Word errors against seconds of unsupervised adaptation speech, for fMLLR with no prior, with
# --prior-count and with a learned prior. MODEL-DIR is a SAT system, and the data have cepstra. With
# KALDI_ROOT set, Kaldi's basis fMLLR is trained on TRAIN-DATA and runs beside (stage 0).
# Writes DIR/curve.md and DIR/curve.png. Decodings that DIR already holds are not done again.
#   --graph DIR            the HCLG.fst to decode with [MODEL-DIR/graph]
#   --speakers FILE        test on these speakers alone
#   --exclude FILE         test on all but these speakers
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
graph='' speakers='' exclude='' silence_phones=''
parse_options 4 "$@"
src=${args[0]} train=${args[1]} test=${args[2]} dir=${args[3]}
require "$src/final.mdl" "$src/final.alimdl" "$test/feats.scp" "$test/text" "$test/spk2utt"
find_graph "$src"
find_silence "$src"
mkdir -p "$dir/log"
export OPENBLAS_NUM_THREADS=1
if [ -n "$KALDI_ROOT" ]; then PATH=$KALDI_ROOT/src/bin:$KALDI_ROOT/src/gmmbin:$PATH; fi

# The basis is made as by Kaldi's get_fmllr_basis.sh: from the statistics of each utterance.
train_basis() {
  local model=$src/final.mdl aligned=$dir/train
  qfmllr adapt --method=fmllr --prior-count=0 --passes=1 "$src" "$train" "$aligned" &&
    qfmllr model-feats --utt2spk="ark:$train/utt2spk" "$src" "scp:$train/feats.scp" \
      "ark:$dir/train.ark" &&
    ali-to-post "ark:$aligned/ali.ark" ark:- |
    weight-silence-post 0.01 "$silence_phones" "$model" ark:- ark:- |
      gmm-post-to-gpost "$model" "scp:$aligned/feats.scp" ark:- ark:- |
      gmm-basis-fmllr-accs-gpost "$model" "ark:$dir/train.ark" ark,s,cs:- "$dir/basis.acc" &&
    gmm-basis-fmllr-training "$model" "$dir/fmllr.basis" "$dir/basis.acc"
}

if [ "$stage" -le 0 ] && [ -n "$KALDI_ROOT" ]; then
  train_basis 2>"$dir/log/basis.log" || die "read $dir/log/basis.log"
fi
cat "$src"/trans.* | qfmllr train-fmllr-prior "$src/final.mdl" ark:- "$dir/fmllr.prior"
python3 "$root/egs/little_data/curve.py" --speakers="$speakers" --exclude="$exclude" \
  "$src" "$graph" "$silence_phones" "$test" "$dir"
cat "$dir/curve.md"
