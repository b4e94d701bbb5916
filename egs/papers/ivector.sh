#!/usr/bin/env bash
# Usage: ivector.sh [options] MODEL-DIR TRAIN TEST DIR
# Bacchiani, "Rapid adaptation for mobile speech applications": figures 2 and 3, in DIR/ivector,
# beside fMLLR by utterance and by speaker.
# Stages: 0 first pass and alignment, 1 the basis, 2 a decode for each dimension, 3 fMLLR.
#   --ivector-dim N        the largest dimension [32]
#   --dim-step N           between one dimension and the next [8]

ivector_dim=32 dim_step=8
own_options=(ivector_dim dim_step)
# shellcheck source=egs/papers/paper.sh
. "$(dirname "$0")/paper.sh"
check_options() {
  ((ivector_dim && dim_step)) || die "--ivector-dim and --dim-step must be at least 1"
  require "$train"/{feats.scp,text}
}
start_paper "$@"
mapfile -t sizes < <(seq "$dim_step" "$dim_step" $((ivector_dim - 1)) && echo "$ivector_dim")
note dims "${sizes[*]}"

baseline
ali=$src
if [[ $reuse == false || ! -f $src/ali.ark ]]; then
  ali=$dir/ali
  if at_stage 0; then "$steps/align.sh" "${job_options[@]}" "$am" "$train" "$ali"; fi
fi
if at_stage 1; then
  "$steps/train_ivector.sh" "${job_options[@]}" "${silence[@]}" --map-reduce false \
    --ivector-dim "$ivector_dim" --dim-step "$dim_step" "$am" "$train" "$ali" "$dir/extractor"
fi
for size in "${sizes[@]}"; do
  system 2 "ivector-$size" || continue
  extractor=$dir/extractor/$size.ie
  "$steps/extract_ivectors.sh" "${job_options[@]}" "${silence[@]}" \
    "$am" "$extractor" "$test" "$first_pass" "$here"
  decode "$am" "$test" "$here" --utt2spk= --ivector-extractor="$extractor" \
    --ivectors="ark:$here/ivectors.ark"
done

# Without the recipes' prior, one utterance is too little for any fMLLR.
if system 3 fmllr-utterance; then
  "$steps/estimate.sh" "${job_options[@]}" "${silence[@]}" \
    "$am" "$test" "$first_pass" "$here" --spk2utt=
  decode "$am" "$test" "$here" --utt2spk= --transform="ark:$here/trans.ark"
fi
as_in_recipes 3 fmllr-speaker "$am" fmllr
finish_paper "$test"
