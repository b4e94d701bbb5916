#!/usr/bin/env bash
# Usage: by_utterance.sh SAT-MODEL-DIR GRAPH-DIR DATA DIR
# Word errors of est-qfmllr with a transform for each utterance: with its default prior, and without.
set -euo pipefail
model=$1 graph=$2 data=$3 dir=$4
mkdir -p "$dir"
exec 2>"$dir/log"

qfmllr adapt --passes=0 --num-threads=1 --graph="$graph" "$model" "$data" "$dir/unadapted"
feats=ark:$dir/unadapted/feats.ark
silence=$(qfmllr model-info --graph="$graph" "$model" silence-phones)

# decode NAME MODEL [options of decode...]
decode() {
  qfmllr decode --acoustic-scale=0.0588 "${@:3}" "$2" "$graph" "$feats" "$dir/$1.txt" "ark:$dir/$1.ali"
  echo "$1: $(qfmllr score "$data/text" "$dir/$1.txt" | grep WER)"
}

decode none "$model/final.alimdl"
for count in 0 -1; do # -1 is the default
  qfmllr est-qfmllr --prior-count=$count --post-type=ali --silence-phones="$silence" \
    --silence-weight=0.01 --align-model="$model/final.alimdl" \
    "$model/final.mdl" "$feats" "ark:$dir/none.ali" "ark:$dir/trans.ark"
  decode "prior-count=$count" "$model/final.mdl" --transform="ark:$dir/trans.ark"
done
