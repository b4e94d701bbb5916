#!/usr/bin/env bash
# Usage: extract_ivectors.sh [options] MODEL-DIR EXTRACTOR DATA ALI-DIR DIR [options of extract-ivector...]
# Estimates i-vectors from ALI-DIR's ali.ark or ali.N.gz, such as a first pass, as DIR/ivectors.ark.
#   --per-speaker BOOL     one for each speaker, not for each utterance [false]
#   --silence-weight W     weight of the frames of silence, as in training [1.0]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl; final.alimdl if unadapted]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
per_speaker=false silence_weight=1.0 silence_phones='' model=''
parse_options 5+ "$@"
src=${args[0]} extractor=${args[1]} data=${args[2]} ali=${args[3]} dir=${args[4]}
require "$extractor"
find_alignments "$ali" "$src"
find_model "$src" "$data"
find_silence "$src"
model_feats "$src" "$data" "$dir/split/JOB"
if $per_speaker; then extra+=(--spk2utt="ark:$dir/split/JOB/spk2utt"); fi

split_data "$data" "$dir"
run "$dir/log/extract.JOB.log" "${feats[@]}" '|' \
  qfmllr extract-ivector --post-type=ali --silence-phones="$silence_phones" \
  --silence-weight="$silence_weight" "${extra[@]}" \
  "$model" "$extractor" ark:- "$alignments" "ark:$dir/ivectors.JOB.ark"
gather "$dir/ivectors.ark"
rm -r "$dir/split"
check_losses "$data" --by-speaker="$per_speaker" "$dir"/log/extract.*.log
