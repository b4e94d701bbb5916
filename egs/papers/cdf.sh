#!/usr/bin/env bash
# Usage: cdf.sh [options] MODEL-DIR TRAIN TEST DIR
# Dharanipragada and Padmanabhan, "A nonlinear unsupervised adaptation technique for speech
# recognition": table 1 and figure 1, in DIR/cdf. Each speaker's sentences go in turn to the test set,
# the adaptation set and the reference, so --score-every has no effect.
#   --responses DIR   Aachen's impulse responses, air_phone_*.mat
#   --channels LIST   hands-free, which needs those, or noise; the first is the main one [all that can run]
#   --handset BOOL    as in the paper: retrain the model on handsets, and put all on a phone line [false]
#   --phone-data DIR  TEST as heard on a real second channel, with its cepstra; it replaces --channels

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/papers/experiment.sh
. "$root/egs/papers/experiment.sh"
responses='' channels='' handset=false phone_data=''
read_arguments "$@"
channels=${channels:-${responses:+hands-free,}noise}
list_of channels 'hands-free|noise'
[[ $channels != *hands-free* || -n $responses ]] || die "the channel hands-free needs --responses"
if [ -n "$phone_data" ]; then
  ! $handset || die "--handset true cannot be used with --phone-data"
  channels=given phone_data=$(absolute "$phone_data")
  require "$phone_data"/{feats.scp,utt2spk}
elif ! has_audio "$test"; then
  die "to simulate a channel, $test needs wav.scp and an mfcc.conf; otherwise give --phone-data"
fi
! $handset || has_audio "$train" || die "for --handset, $train needs wav.scp and an mfcc.conf"
require "$train/feats.scp"
start
note channels "$channels" handset "$handset" rooms "${responses:+measured}"

# The channels. Each speaker has one of the measured rooms.
front_end=() line=(--compression=1 --low-freq=0 --high-freq=0) own_room=--rt60=0
if $handset; then
  config=$train/mfcc.conf
  [ -f "$config" ] || config=$train/conf/mfcc.conf front_end=(--kaldi true)
  printf '%s\n' "$(cat "$config")" --sample-frequency=8000 --high-freq=0 >"$sets/8k.conf"
  front_end+=(--mfcc-config "$sets/8k.conf") line=(--compression=1 --low-freq=300 --high-freq=3400)
  if [ -n "$responses" ]; then measured_rooms hhp && own_room=$rooms; fi
fi

# on_channel NAME DATA CHANNEL: the cepstra of DATA, as $sets/NAME.
on_channel() {
  case $3 in
    handset) simulate "$1" "$2" "${front_end[@]}" -- "${line[@]}" "$own_room" --snr=30 ;;
    noise) simulate "$1" "$2" "${front_end[@]}" -- "${line[@]}" "$own_room" --snr=15 ;;
    hands-free)
      measured_rooms hfrp
      simulate "$1" "$2" "${front_end[@]}" -- "${line[@]}" "$rooms" --snr=30
      ;;
    given) subset "$1" "$2" --feats="$phone_data/feats.scp" ;;
  esac
}

# match NAME CEPSTRA REFERENCE STRENGTH PART...
# Maps from the adaptation set of CEPSTRA. Deltas and the mean come after them: section 5.1.
match() {
  local part maps=$sets/$1.maps mapped=$sets/mapped.ark by_speaker
  run "$dir/log/$1.maps.log" qfmllr est-cdf-map --strength="$4" --spk2utt="ark:$sets/$2-adapt/spk2utt" \
    "$3" "scp:$sets/$2-adapt/feats.scp" "ark:$maps"
  for part in "${@:5}"; do
    by_speaker=--utt2spk=ark:$sets/$2-$part/utt2spk
    run "$dir/log/$1-$part.map.log" qfmllr apply-cdf-map "$by_speaker" "ark:$maps" \
      "scp:$sets/$2-$part/feats.scp" "ark:$mapped"
    new_features "$1-$part" "$sets/$2-$part" qfmllr model-feats "$by_speaker" "$src" "ark:$mapped"
  done
}

# mllr SYSTEM SETS [options of the first pass...]: unsupervised, from the adaptation set.
mllr() {
  first_pass "$1-labels" "$model" "$2-adapt" "${@:3}"
  estimate "$1" "$model" "$2-adapt" "$1-labels" est-mllr --update-type=block --blocks="$blocks" --min-count=200
  decode "$1" "$model" "$2-test" --mllr="ark:$dir/$1/trans.ark"
}

# The model, and what it is used to: the "clean" speech.
awk 'NR == FNR { count[$2]++; next } count[$2] >= 3' "$test/utt2spk" "$test/utt2spk" >"$sets/enough.list"
[ -s "$sets/enough.list" ] || die "no speaker of $test has a sentence for each of three sets"
run_here speech qfmllr subset-data --utterances="$sets/enough.list" "$test" "$sets/speech"
clean=$sets/speech
if $handset; then
  features train "$train"
  on_channel handset-train "$train" handset
  on_channel handset-test "$sets/speech" handset
  train=$sets/handset-train clean=$sets/handset-test
  features handset "$train"
  retrain_in_single_pass single-pass handset
  train_twice retrained "$dir/single-pass/final.mdl" handset
  model=$dir/retrained/final.mdl
fi

# The references: each speaker's own for SD-NL, and the training set for SI-NL.
every_nth reference "$clean" 3 2
run "$dir/log/sd.log" qfmllr est-cdf --spk2utt="ark:$sets/reference/spk2utt" \
  "scp:$sets/reference/feats.scp" "ark:$sets/sd.cdf"
run "$dir/log/si.log" qfmllr est-cdf --utt2spk="ark:$train/utt2spk" "scp:$train/feats.scp" "$sets/si.cdf"

# Table 1. With no change of channel, only the maps are tried: they should do no harm.
for channel in clean ${channels//,/ }; do
  heard=$clean
  if [ "$channel" != clean ]; then on_channel "$channel" "$sets/speech" "$channel" && heard=$sets/$channel; fi
  cepstra=$channel-cepstra
  every_nth "$cepstra-test" "$heard" 3 0
  every_nth "$cepstra-adapt" "$heard" 3 1
  features "$channel-test" "$sets/$cepstra-test"
  match "$channel-si-nl" "$cepstra" "$sets/si.cdf" 1 test adapt
  match "$channel-half" "$cepstra" "$sets/si.cdf" 0.5 test
  decode "$channel-baseline" "$model" "$channel-test"
  decode "$channel-si-nl" "$model" "$channel-si-nl-test"
  decode "$channel-half" "$model" "$channel-half-test"
  [ "$channel" != clean ] || continue

  features "$channel-adapt" "$sets/$cepstra-adapt"
  match "$channel-sd-nl" "$cepstra" "ark:$sets/sd.cdf" 1 test adapt
  decode "$channel-sd-nl" "$model" "$channel-sd-nl-test"
  mllr "$channel-mllr" "$channel"
  mllr "$channel-mllr-twice" "$channel" --mllr="ark:$dir/$channel-mllr/trans.ark"
  mllr "$channel-sd-nl-mllr" "$channel-sd-nl"
  mllr "$channel-si-nl-mllr" "$channel-si-nl"
  run_here "$channel.mismatch" python3 "$root/egs/papers/mismatch.py" \
    "$sets"/{clean,"$channel"}-cepstra-test/feats.scp "$dir/$channel-baseline/mismatch.txt"
done

# Figure 1.
run_here figure1.cdf qfmllr est-cdf "scp:$sets/${channels%%,*}-cepstra-adapt/feats.scp" "$sets/channel.cdf"
run_here figure1 qfmllr plot-cdf --dim=1 --reference-label=training --data-label="${channels%%,*}" \
  "$sets/si.cdf" "$sets/channel.cdf" "$dir/figure1.png"
finish clean-test
