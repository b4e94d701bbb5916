#!/usr/bin/env bash
# Usage: make_cdf.sh [options] DATA DIR [options of est-cdf...]
# Counts the reference for adapt_cdf.sh from the static cepstra in DATA/feats.scp, before deltas and
# mean removal. DIR gets cdf, one reference for everyone (SI-NL), or cdf.ark (SD-NL).
#   --per-speaker BOOL  a reference for each speaker [false]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
per_speaker=false
parse_options 2+ "$@"
data=${args[0]} dir=${args[1]}
[[ $per_speaker =~ ^(true|false)$ ]] || die "--per-speaker takes true or false, not '$per_speaker'"
require "$data/feats.scp"

split_data "$data" "$dir"
if $per_speaker; then
  run "$dir/log/est_cdf.JOB.log" qfmllr est-cdf --spk2utt="ark:$dir/split/JOB/spk2utt" \
    "${extra[@]}" "scp:$dir/split/JOB/feats.scp" "ark:$dir/cdf.JOB.ark"
  gather "$dir/cdf.ark"
  rm -f "$dir/cdf"
else
  run "$dir/log/est_cdf.JOB.log" qfmllr est-cdf "${extra[@]}" \
    "scp:$dir/split/JOB/feats.scp" "$dir/cdf.JOB"
  parts=()
  for ((job = 1; job <= jobs; job++)); do parts+=("$dir/cdf.$job"); done
  run "$dir/log/sum.log" qfmllr sum-stats "${parts[@]}" "$dir/cdf"
  rm -f "${parts[@]}" "$dir/cdf.ark"
fi
rm -r "$dir/split"
[ "$data" -ef "$dir" ] || inherit "$data" "$dir" mfcc.conf
say "the reference is in $dir"
