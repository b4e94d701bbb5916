#!/usr/bin/env bash
# Usage: decode.sh [options] MODEL-DIR DATA DIR [options of decode...]
# Recognises DATA. Options after DIR go to the decoder: --transform=ark:trans.ark, --beam=10 ...
# DIR gets hyp.txt, ali.ark (best paths) and loglikes.txt (utterance, frames, log-likelihood); if
# DATA has a text file, also wer, errors.txt (utterance, errors, words, ins, del, sub) and the same
# for each speaker in speaker_errors.txt.
#   --normalize BOOL  score without regard to case, punctuation and sentence marks [false]
#   --graph DIR       holds HCLG.fst and words.txt [MODEL-DIR/graph]
#   --model FILE      a name in MODEL-DIR, or a full path [final.mdl; final.alimdl if unadapted]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
graph='' model='' normalize=false
parse_options 3+ "$@"
src=${args[0]} data=${args[1]} dir=${args[2]}
find_model "$src" "$data"
find_graph "$src"
model_feats "$src" "$data" "$dir/split/JOB"
config=$graph/decode.conf
[ -f "$config" ] || config=$root/conf/decode_kaldi.conf

if at_stage 0; then
  rm -f "$dir/wer" "$dir/errors.txt" "$dir/speaker_errors.txt"
  split_data "$data" "$dir"
  run "$dir/log/decode.JOB.log" "${feats[@]}" '|' \
    qfmllr decode --config="$config" --utt2spk="ark:$dir/split/JOB/utt2spk" \
    --loglikes="$dir/loglikes.JOB.txt" "${extra[@]}" \
    "$model" "$graph" ark:- "$dir/hyp.JOB.txt" "ark:$dir/ali.JOB.ark"
  gather "$dir/hyp.txt"
  gather "$dir/ali.ark"
  gather_loglikes "$dir"
  rm -r "$dir/split"
fi

if [ -f "$data/text" ]; then
  cmd='' run "$dir/log/score.log" qfmllr score --normalize="$normalize" \
    --per-utt="$dir/errors.txt" --utt2spk="ark:$data/utt2spk" --per-spk="$dir/speaker_errors.txt" \
    "$data/text" "$dir/hyp.txt" "$dir/wer"
  say "$(cat "$dir/wer") $dir"
fi
check_losses "$data" --kept="$dir/hyp.txt" "$dir"/log/decode.*.log
