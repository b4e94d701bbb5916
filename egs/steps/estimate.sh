#!/usr/bin/env bash
# Usage: estimate.sh [options] MODEL-DIR DATA ALI-DIR DIR [options of the estimator...]
# Estimates a transform for each speaker from ALI-DIR's ali.ark or ali.N.gz, as DIR/trans.ark.
#   --estimator NAME       est-fmllr, est-qfmllr or another with their arguments [est-fmllr]
#   --est-config FILE      options of the estimator [conf/fmllr.conf for est-fmllr]
#   --silence-weight W     weight of the frames of silence [0.01]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
estimator=est-fmllr est_config='' silence_weight=0.01 silence_phones='' model=final.mdl
parse_options 4+ "$@"
src=${args[0]} data=${args[1]} ali=${args[2]} dir=${args[3]}
find_alignments "$ali" "$src"
find_model "$src" "$data"
find_silence "$src"
model_feats "$src" "$data" "$dir/split/JOB"
if [[ -z $est_config && $estimator == est-fmllr ]]; then est_config=$root/conf/fmllr.conf; fi

split_data "$data" "$dir"
run "$dir/log/estimate.JOB.log" "${feats[@]}" '|' \
  qfmllr "$estimator" ${est_config:+"--config=$est_config"} --post-type=ali \
  --spk2utt="ark:$dir/split/JOB/spk2utt" \
  --silence-phones="$silence_phones" --silence-weight="$silence_weight" "${extra[@]}" \
  "$model" ark:- "$alignments" "ark:$dir/trans.JOB.ark"
gather "$dir/trans.ark"
rm -r "$dir/split"
check_losses "$data" --by-speaker "$dir"/log/estimate.*.log
