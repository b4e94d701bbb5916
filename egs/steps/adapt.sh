#!/usr/bin/env bash
# Usage: adapt.sh [options] MODEL-DIR DATA DIR [options of the estimator...]
# Adapts to new speakers with no transcript: first pass, silence weighting, estimate, apply.
# DIR becomes a data directory whose feats.scp holds the adapted features; trans.ark has the
# transforms. MODEL-DIR is ours or Kaldi's. DATA needs utt2spk, and feats.scp or wav.scp.
#   --estimator NAME       est-fmllr or est-qfmllr [est-fmllr]
#   --passes N             rounds of decoding and estimating [2]
#   --first-pass DIR       take the first alignments from decode.sh's, align.sh's or Kaldi's output
#   --silence-weight W     weight of the frames of silence [0.01]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --graph DIR            holds HCLG.fst and words.txt [MODEL-DIR/graph]
#   --decode-config FILE   options of decode, on top of the graph's own and conf/decode_adapt.conf
#   --mfcc-config FILE     the model's front end [its mfcc.conf, or its recipe's conf/mfcc.conf]
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
estimator=est-fmllr passes=2 first_pass='' silence_weight=0.01 silence_phones='' graph=''
model=final.mdl decode_config='' mfcc_config=''
parse_options 3+ "$@"
src=${args[0]} data=${args[1]} dir=${args[2]}
[ "$passes" -ge 1 ] || die "--passes must be at least 1"
[ ! "$data" -ef "$dir" ] || die "$dir is also the input; choose another output directory"
find_model "$src" "$data"
if [[ -z $first_pass || $passes -gt 1 ]]; then find_graph "$src"; fi
find_silence "$src"

# What is lost on the way is judged once, at the end, against the data as it was given.
job_options+=(--allow-loss true) given=("$data") logs=()
if [ ! -f "$data/feats.scp" ]; then
  find_mfcc_config "$src"
  kaldi=true
  if has_our_cepstra "$src"; then kaldi=false; fi
  if at_stage 0; then
    say "making cepstra with $mfcc_config"
    "$steps/make_mfcc.sh" "${job_options[@]}" --kaldi $kaldi --mfcc-config "$mfcc_config" \
      "$data" "$dir/mfcc"
  fi
  given+=(--from-audio) data=$dir/mfcc logs=("$dir"/mfcc/log/mfcc.*.log)
fi

# A speaker-adaptively trained model fits only adapted features. Its alignment model makes the first
# pass, and shares that pass's frames among the Gaussians.
decoding=(--model "$model") adaptation=() estimation=() alignment_model=${model%.mdl}.alimdl
if [ "$model" -ef "$src/final.mdl" ]; then find_alignment_model "$src"; fi
if [ -f "$alignment_model" ]; then
  decoding=(--model "$alignment_model") estimation=(--align-model="$alignment_model")
fi

for ((pass = 1; pass <= passes; pass++)); do
  here=$dir/pass$pass
  if at_stage $pass; then
    if [[ $pass -eq 1 && -n $first_pass ]]; then
      ali=$first_pass
    else
      ali=$here
      "$steps/decode.sh" "${job_options[@]}" --graph "$graph" "${decoding[@]}" \
        "$src" "$data" "$here" --config="$root/conf/decode_adapt.conf" \
        ${decode_config:+"--config=$decode_config"} "${adaptation[@]}"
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
forget_features
run "$dir/log/apply.JOB.log" "${feats[@]}" '|' \
  qfmllr apply-transform --utt2spk="ark:$dir/split/JOB/utt2spk" "ark:$here/trans.ark" ark:- \
  "ark,scp:$dir/adapted.JOB.ark,$dir/split/feats.JOB.scp"
cp "$here/trans.ark" "$dir/trans.ark"
write_data "$data" --transforms="ark:$dir/trans.ark"
rm -r "$dir/split"
say "the adapted features are in $dir/feats.scp"
check_losses "${given[@]}" --kept="$dir/feats.scp" "${logs[@]}" "$dir"/log/apply.*.log
