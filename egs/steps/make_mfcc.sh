#!/usr/bin/env bash
# Usage: make_mfcc.sh [options] DATA OUT-DATA
# Copies a data directory (wav.scp, utt2spk, and segments and text if any) and adds static cepstra
# as feats.scp. OUT-DATA may be DATA itself.
#   --mfcc-config FILE  options of compute-mfcc [conf/mfcc.conf]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
mfcc_config=$root/conf/mfcc.conf
parse_options 2 "$@"
data=${args[0]} dir=${args[1]}
require "$data/wav.scp" "$data/utt2spk" "$mfcc_config"

split_data "$data" "$dir"
segments=()
if [ -f "$data/segments" ]; then segments=(--segments="$dir/split/JOB/segments"); fi
if [ ! "$data" -ef "$dir" ]; then
  run "$dir/log/copy.log" qfmllr subset-data "$data" "$dir"
fi
if [[ ! $data -ef $dir || -f $dir/mfcc.1.ark ]]; then
  rm -f "$dir/feats.scp" # it lists other features, or archives that are about to be replaced
fi
run "$dir/log/mfcc.JOB.log" qfmllr compute-mfcc --config="$mfcc_config" "${segments[@]}" \
  "scp:$dir/split/JOB/wav.scp" "ark,scp:$dir/mfcc.JOB.ark,$dir/feats.JOB.scp"
gather "$dir/feats.scp"
[ "$mfcc_config" -ef "$dir/mfcc.conf" ] || cat "$mfcc_config" >"$dir/mfcc.conf"
rm -rf "$dir/split" "$dir/cmvn.scp" "$dir/adapted"
say "$dir/feats.scp has $(grep -c . "$dir/feats.scp") utterances"
