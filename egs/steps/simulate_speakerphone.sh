#!/usr/bin/env bash
# Usage: simulate_speakerphone.sh [options] DATA OUT-DATA [options of simulate-speakerphone...]
# Copies a data directory with its audio passed through a simulated speakerphone, and computes the
# cepstra of that. Keys stay the same. A speaker has the same room in every directory made with one
# --seed; with a segments file, each recording has its own.
#   --mfcc-config FILE    options of the cepstra [those of DATA, else conf/mfcc.conf]
#   --kaldi BOOL          FILE is for Kaldi's cepstra [false; without FILE, as DATA has them]
#   --per-utterance BOOL  each recording has its own room [false]
#   --speed X             play the speech faster, and move the times of any segments [1.0]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
mfcc_config='' kaldi=false per_utterance=false speed=1.0
parse_options 2+ "$@"
data=${args[0]} dir=${args[1]}
[ ! "$data" -ef "$dir" ] || die "$dir is also the input; choose another output directory"
if [[ -z $mfcc_config && -f $data/mfcc.conf ]]; then
  mfcc_config=$data/mfcc.conf kaldi=false
elif [[ -z $mfcc_config && -f $data/conf/mfcc.conf ]]; then
  mfcc_config=$data/conf/mfcc.conf kaldi=true
fi
mfcc_config=$(absolute "${mfcc_config:-$root/conf/mfcc.conf}")
require "$data/wav.scp" "$data/utt2spk" "$mfcc_config"

if at_stage 0; then
  # The simulator reads the audio as compute-mfcc would.
  mapfile -t options < <(mfcc_options "$mfcc_config" 'sample-frequency|channel')
  if [ -f "$data/segments" ]; then
    nj=1 # speakers of different jobs may share a recording
  elif ! $per_utterance; then
    options+=(--utt2spk="ark:$dir/split/JOB/utt2spk")
  fi
  split_data "$data" "$dir"
  run "$dir/log/copy.log" qfmllr subset-data "$data" "$dir"
  rm -f "$dir/wav.scp" "$dir/feats.scp" "$dir/cmvn.scp" "$dir/adapted"
  run "$dir/log/simulate.JOB.log" qfmllr simulate-speakerphone "${options[@]}" "${extra[@]}" \
    --speed="$speed" "scp:$dir/split/JOB/wav.scp" "$dir/wav" "scp:$dir/wav.JOB.scp"
  gather "$dir/wav.scp"
  if [ "$speed" != 1.0 ]; then rm -f "$dir"/{utt2dur,reco2dur,stm}; fi
  if [[ $speed != 1.0 && -f $dir/segments ]]; then
    LC_ALL=C awk -v speed="$speed" -v CONVFMT=%.4f '{ $3 /= speed; if ($4 > 0) $4 /= speed; print }' \
      "$data/segments" >"$dir/segments"
  fi
fi
# The options lose --channel, since the new audio is mono.
if $kaldi; then front_end=$(sed '/^ *--channel/d' "$mfcc_config"); else front_end=$(mfcc_options "$mfcc_config"); fi
echo "$front_end" >"$dir/mfcc.conf"
"$steps/make_mfcc.sh" "${job_options[@]}" --allow-loss true --kaldi "$kaldi" \
  --mfcc-config "$dir/mfcc.conf" "$dir" "$dir"
cmd='' run "$dir/log/copy.log" qfmllr subset-data --feats="$dir/feats.scp" "$dir" "$dir"
check_losses "$data" --from-audio --kept="$dir/feats.scp" "$dir"/log/{simulate,mfcc}.*.log
