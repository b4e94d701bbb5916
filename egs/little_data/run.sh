#!/usr/bin/env bash
# Usage: run.sh [options] MODEL-DIR TRAIN-DATA TEST-DATA DIR
# Likelihood gain on a speaker's other speech against seconds of adaptation speech, for fMLLR with and
# without a prior. With KALDI_ROOT set, Kaldi's basis fMLLR is trained on TRAIN-DATA and runs beside.
# Writes DIR/curve.md and DIR/curve.png.
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
silence_phones=''
parse_options 4 "$@"
src=${args[0]} dir=${args[3]}
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
ensure_environment
find_silence "$src"

# prepare DATA NAME: DIR/NAME gets the model's features and their alignments to the transcripts.
prepare() {
  "$steps/align.sh" "${job_options[@]}" "$src" "$1" "$dir/$2"
  model_feats "$src" "$1"
  "${feats[@]}" >"$dir/$2/feats.ark" 2>"$dir/$2/log/feats.log" || die "read $dir/$2/log/feats.log"
  cp "$1/spk2utt" "$dir/$2/"
}

if at_stage 0; then prepare "${args[2]}" test; fi
if at_stage 1 && [ -n "$KALDI_ROOT" ]; then prepare "${args[1]}" train; fi
OPENBLAS_NUM_THREADS=1 python3 "$root/egs/little_data/curve.py" "$src/final.mdl" "$silence_phones" "$dir" |
  tee "$dir/curve.md"
