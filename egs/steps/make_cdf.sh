#!/usr/bin/env bash
# Usage: make_cdf.sh [options] DATA DIR [options of est-cdf...]
# Counts the reference for adapt_cdf.sh from the static cepstra in DATA/feats.scp, before deltas and
# mean removal. DIR gets cdf, one reference for everyone (SI-NL), or cdf.ark (SD-NL). For the
# first, speakers are moved to a common mean: their differences would widen the reference.
#   --per-speaker BOOL  a reference for each speaker [false]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
per_speaker=false
parse_options 2+ "$@"
data=${args[0]} dir=${args[1]}
require "$data/feats.scp"

$per_speaker || nj=1 # the common mean needs every speaker
rm -f "$dir"/log/est_cdf.*.log
split_data "$data" "$dir"
if $per_speaker; then
  run "$dir/log/est_cdf.JOB.log" qfmllr est-cdf --spk2utt="ark:$dir/split/JOB/spk2utt" \
    "${extra[@]}" "scp:$dir/split/JOB/feats.scp" "ark:$dir/cdf.JOB.ark"
  gather "$dir/cdf.ark"
  rm -f "$dir/cdf"
else
  run "$dir/log/est_cdf.1.log" qfmllr est-cdf --utt2spk="ark:$data/utt2spk" "${extra[@]}" \
    "scp:$dir/split/1/feats.scp" "$dir/cdf"
  rm -f "$dir/cdf.ark"
fi
rm -r "$dir/split"
[ "$data" -ef "$dir" ] || inherit_front_end "$data" "$dir"
say "the reference is in $dir"
check_losses "$data" --by-speaker="$per_speaker" "$dir"/log/est_cdf.*.log
