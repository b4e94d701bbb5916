#!/usr/bin/env bash
# Usage: cdf.sh [options] MODEL-DIR TRAIN TEST DIR
# Dharanipragada and Padmanabhan, "A nonlinear unsupervised adaptation technique for speech
# recognition": table 1 and both figures, in DIR/cdf. Each speaker's sentences go in turn to the test
# set, the adaptation set (both on a simulated speakerphone) and the clean reference.
# Stages: 0 the three sets, 1 CDF matching, 2 decodes, 3 each with MLLR, 4 a second pass of MLLR.
#   --phone-data DATA      TEST as heard on the other channel, with its cepstra [simulated here]

phone_data=''
own_options=()
# shellcheck source=egs/papers/paper.sh
. "$(dirname "$0")/paper.sh"
check_options() {
  require "$train/feats.scp"
  if [ -z "$phone_data" ]; then
    require "${args[2]}/wav.scp"
    [ -f "$src/mfcc.conf" ] || warn "the simulated channel gets our cepstra, which $src was not" \
      "trained on; to measure the channel alone, give --phone-data"
  else
    phone_data=$(absolute "$phone_data")
    require "$phone_data"/{feats.scp,text,utt2spk}
  fi
}
start_paper "$@"
data=$dir/data
if [ -n "$phone_data" ]; then
  note channel "a second channel, given by --phone-data"
elif [ -f "$src/mfcc.conf" ]; then
  note channel "a simulated speakerphone"
else
  note channel "a simulated speakerphone, with cepstra from another front end than the model's"
fi

if at_stage 0; then
  awk 'NF > 3 { found = 1 } END { exit !found }' "$raw/spk2utt" ||
    die "no speaker of ${args[2]} has the three sentences that the three sets need"
  if [ -z "$phone_data" ]; then
    phone_data=$data/phone
    "$steps/simulate_speakerphone.sh" "${job_options[@]}" "$raw" "$phone_data"
  fi
  turn=0
  for name in test adapt ref; do
    awk -v turn=$turn 'NF > 3 { for (i = 2 + turn; i <= NF; i += 3) print $i }' "$raw/spk2utt" \
      >"$data/$name.list"
    turn=$((turn + 1))
  done
  subset "$raw" "$data/ref" --utterances="$data/ref.list"
  for name in test adapt; do
    subset "$phone_data" "$data/plain/$name" --utterances="$data/$name.list"
    rm -f "$data/plain/$name/cmvn.scp" # each set's means come from that set alone
  done
fi

if at_stage 1; then
  "$steps/make_cdf.sh" "${job_options[@]}" "$train" "$data/si-nl"
  "$steps/make_cdf.sh" "${job_options[@]}" --per-speaker true "$data/ref" "$data/sd-nl"
  for row in si-nl sd-nl; do
    for name in test adapt; do
      "$steps/adapt_cdf.sh" "${job_options[@]}" --adapt-data "$data/plain/adapt" \
        "$data/$row" "$data/plain/$name" "$data/$row/$name"
    done
  done
  run "$dir/log/est_cdf.log" qfmllr est-cdf "scp:$data/plain/adapt/feats.scp" "$data/phone.cdf"
  run "$dir/log/plot.log" qfmllr plot-cdf --dim=1 --reference-label=training \
    --data-label=speakerphone "$data/si-nl/cdf" "$data/phone.cdf" "$dir/figure1.png"
fi

# with_mllr SETS [options of decode...]: recognises the adaptation set, and tests its transform.
# Silence counts in full, since the channel changes it too.
with_mllr() {
  decode "$am" "$1/adapt" "$here/adapt" "${@:2}"
  estimate est-mllr 1 "$am" "$1/adapt" "$here/adapt" "$here" --update-type=block --blocks="$blocks" \
    --min-count=200
  decode "$am" "$1/test" "$here" --mllr="ark:$here/trans.ark"
}

if system 2 baseline; then decode "$am" "$data/plain/test" "$here"; fi
for row in sd-nl si-nl; do
  if system 2 $row; then decode "$am" "$data/$row/test" "$here"; fi
done
if system 3 mllr; then with_mllr "$data/plain"; fi
for row in sd-nl si-nl; do
  if system 3 $row-mllr; then with_mllr "$data/$row"; fi
done
if system 4 mllr-twice; then with_mllr "$data/plain" --mllr="ark:$dir/mllr/trans.ark"; fi
finish_paper "$data/plain/test"
