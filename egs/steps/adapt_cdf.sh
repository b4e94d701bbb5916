#!/usr/bin/env bash
# Usage: adapt_cdf.sh [options] CDF-DIR DATA DIR [options of est-cdf-map...]
# Matches each speaker's static cepstra to the reference that make_cdf.sh left in CDF-DIR. It needs
# no model and no first pass. DIR becomes a data directory of static cepstra again, so decode.sh,
# adapt.sh and estimate.sh take it as they would DATA. The maps are in DIR/maps.ark.
#   --adapt-data DATA     estimate the maps on these sentences of the same speakers [DATA]
#   --per-utterance BOOL  a map for each utterance [false]
#   --lookup NAME         linear, or nearest as in the paper [linear]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
adapt_data='' per_utterance=false lookup=linear
parse_options 3+ "$@"
src=${args[0]} data=${args[1]} dir=${args[2]}
[[ $per_utterance == false || -z $adapt_data ]] || die "--per-utterance cannot use --adapt-data"
adapt_data=$(absolute "${adapt_data:-$data}")
reference=$src/cdf
if [ -f "$src/cdf.ark" ]; then reference=ark:$src/cdf.ark; else require "$reference"; fi
for input in "$data" "$adapt_data"; do
  require "$input/feats.scp"
  [ ! "$input" -ef "$dir" ] || die "$dir is also an input; choose another output directory"
  if [ -f "$src/mfcc.conf" ]; then check_front_end "$src" "$input"; fi
done

estimation=(--spk2utt="ark:$dir/split/JOB/spk2utt")
application=(--utt2spk="ark:$dir/split/JOB/utt2spk")
if $per_utterance; then estimation=("${application[@]}") application=(); fi
if at_stage 0; then
  split_data "$adapt_data" "$dir"
  run "$dir/log/est_map.JOB.log" qfmllr est-cdf-map "${estimation[@]}" "${extra[@]}" \
    "$reference" "scp:$dir/split/JOB/feats.scp" "ark:$dir/maps.JOB.ark"
  gather "$dir/maps.ark"
fi

for option in "${extra[@]}"; do
  if [[ $option == --post=* ]]; then application+=("$option"); fi
done
split_data "$data" "$dir"
forget_features
run "$dir/log/apply.JOB.log" qfmllr apply-cdf-map --lookup="$lookup" "${application[@]}" \
  "ark:$dir/maps.ark" "scp:$dir/split/JOB/feats.scp" \
  "ark,scp:$dir/matched.JOB.ark,$dir/split/feats.JOB.scp"
write_data "$data"
rm -r "$dir/split"
say "the matched cepstra are in $dir/feats.scp"
check_losses "$data" --kept="$dir/feats.scp" "$dir"/log/apply.*.log
