#!/usr/bin/env bash
# Usage: extract_online_ivector.sh [options] EXTRACTOR DATA DIR [options of extract-online-ivector...]
# Extracts Kaldi's online i-vectors in --nj jobs. Kaldi's scripts take DIR as --online-ivector-dir.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
parse_options 3+ "$@"
extractor=${args[0]} data=${args[1]} dir=${args[2]}
[ -d "$extractor" ] || die "$extractor is not a directory"

split_data "$data" "$dir"
if [ -f "$data/conf/mfcc.conf" ]; then # which the jobs compare with the extractor's
  for ((job = 1; job <= jobs; job++)); do cp "$data/conf/mfcc.conf" "$dir/split/$job"; done
fi
run "$dir/log/extract.JOB.log" qfmllr extract-online-ivector --num-threads=1 "${extra[@]}" \
  "$extractor" "$dir/split/JOB" "$dir/part.JOB"
for ((job = 1; job <= jobs; job++)); do
  cat "$dir/part.$job/ivector_online.scp"
done | LC_ALL=C sort >"$dir/ivector_online.scp.part"
[ -s "$dir/ivector_online.scp.part" ] || die "nothing was done: every utterance was lost"
cp -R "$dir"/part.1/{conf,ivector_period,final.ie.id} "$dir"
mv "$dir/ivector_online.scp.part" "$dir/ivector_online.scp"
rm -r "$dir/split"
check_losses "$data" "$dir"/log/extract.*.log
