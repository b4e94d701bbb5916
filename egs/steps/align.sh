#!/usr/bin/env bash
# Usage: align.sh [options] MODEL-DIR DATA DIR [options of align...]
# Aligns DATA to its transcripts. DIR gets ali.ark (transition-ids) and loglikes.txt.
# Options after DIR go to the aligner: --transform=ark:trans.ark, --beam=20 ...
#   --text FILE   other transcripts, such as a decode's hyp.txt [DATA/text]
#   --graph DIR   Kaldi's data/lang, or an HCLG.fst's folder [MODEL-DIR/lang if ours, else its graph]
#   --model FILE  a name in MODEL-DIR, or a full path [final.mdl; final.alimdl if unadapted]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
text='' graph='' model=''
parse_options 3+ "$@"
src=${args[0]} data=${args[1]} dir=${args[2]}
text=$(absolute "${text:-$data/text}")
require "$text"
find_model "$src" "$data"
if [[ -z $graph && -f $src/lang/lexicon.txt ]]; then
  graph=$src/lang
elif [[ -n $graph && -f $graph/L.fst ]]; then
  graph=$(absolute "$graph")
else
  find_graph "$src"
fi
model_feats "$src" "$data" "$dir/split/JOB"

split_data "$data" "$dir"
run "$dir/log/align.JOB.log" "${feats[@]}" '|' \
  qfmllr align --utt2spk="ark:$dir/split/JOB/utt2spk" --loglikes="$dir/loglikes.JOB.txt" \
  "${extra[@]}" "$model" "$graph" ark:- "$text" "ark:$dir/ali.JOB.ark"
gather "$dir/ali.ark"
gather_loglikes "$dir"
rm -r "$dir/split"
check_losses "$data" --kept="$dir/loglikes.txt" "$dir"/log/align.*.log
