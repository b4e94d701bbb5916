#!/usr/bin/env bash
# Usage: adapt.sh [options] MODEL-DIR DATA DIR [options of the estimator...]
# Adapts to new speakers with no transcript: first pass, silence weighting, estimate, apply.
# DIR becomes a data directory whose feats.scp holds the adapted features; trans.ark has the
# transforms. MODEL-DIR is ours or Kaldi's. With ours, DATA needs only wav.scp and utt2spk.
#   --estimator NAME       est-fmllr or est-qfmllr [est-fmllr]
#   --passes N             rounds of decoding and estimating [2]
#   --first-pass DIR       take the first alignments from this output of decode.sh or align.sh
#   --silence-weight W     weight of the frames of silence [0.01]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --graph DIR            holds HCLG.fst and words.txt [MODEL-DIR/graph]
#   --decode-config FILE   options of decode, on top of the graph's own
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
estimator=est-fmllr passes=2 first_pass='' silence_weight=0.01 silence_phones='' graph=''
model=final.mdl decode_config=''
parse_options 3+ "$@"
src=${args[0]} data=${args[1]} dir=${args[2]}
[ "$passes" -ge 1 ] || die "--passes must be at least 1"
[ ! "$data" -ef "$dir" ] || die "$dir is also the input; choose another output directory"
find_model "$src" "$data"
if [[ -z $first_pass || $passes -gt 1 ]]; then find_graph "$src"; fi
find_silence "$src"

if [ ! -f "$data/feats.scp" ]; then
  [ -f "$src/mfcc.conf" ] ||
    die "$data has no feats.scp: make it with the front end that $src was trained on"
  if at_stage 0; then
    "$steps/make_mfcc.sh" "${job_options[@]}" --mfcc-config "$src/mfcc.conf" "$data" "$dir/mfcc"
  fi
  data=$dir/mfcc
fi

# A speaker-adaptively trained model fits only adapted features. Its twin makes the first pass and
# shares that pass's frames among the Gaussians.
decoding=(--model "$model") adaptation=() estimation=()
if [ -f "${model%.mdl}.alimdl" ]; then
  decoding=(--model "${model%.mdl}.alimdl") estimation=(--align-model="${model%.mdl}.alimdl")
fi

for ((pass = 1; pass <= passes; pass++)); do
  here=$dir/pass$pass
  if at_stage $pass; then
    if [[ $pass -eq 1 && -n $first_pass ]]; then
      ali=$first_pass
    else
      ali=$here
      "$steps/decode.sh" "${job_options[@]}" --graph "$graph" "${decoding[@]}" \
        "$src" "$data" "$here" ${decode_config:+"--config=$decode_config"} "${adaptation[@]}"
    fi
    "$steps/estimate.sh" "${job_options[@]}" --estimator "$estimator" --model "$model" \
      --silence-phones "$silence_phones" --silence-weight "$silence_weight" \
      "$src" "$data" "$ali" "$here" "${estimation[@]}" "${extra[@]}"
  fi
  decoding=(--model "$model") adaptation=(--transform="ark:$here/trans.ark")
  estimation=(--init-transform="ark:$here/trans.ark")
done

model_feats "$src" "$data" "$dir/split/JOB"
split_data "$data" "$dir"
rm -f "$dir/feats.scp"
run "$dir/log/apply.JOB.log" "${feats[@]}" '|' \
  qfmllr apply-transform --utt2spk="ark:$dir/split/JOB/utt2spk" "ark:$here/trans.ark" ark:- \
  "ark,scp:$dir/adapted.JOB.ark,$dir/feats.JOB.scp"
cp "$here/trans.ark" "$dir/trans.ark"
for ((job = 1; job <= jobs; job++)); do cat "$dir/split/$job/spk2utt"; done >"$dir/spk2utt"
inherit "$data" "$dir" utt2spk text wav.scp segments spk2gender
echo "feats.scp holds a model's final features: the steps use them as they are." >"$dir/adapted"
gather "$dir/feats.scp"
rm -r "$dir/split"
say "the adapted features are in $dir/feats.scp"
