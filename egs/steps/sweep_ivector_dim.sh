#!/usr/bin/env bash
# Usage: sweep_ivector_dim.sh [options] MODEL-DIR TRAIN-DATA TEST-DATA DIR [options of train_ivector.sh...]
# Reports word error rate against the dimension of the subspace, as DIR/wer.tsv. Each test utterance
# is adapted to alone, from its own first pass. Dimension 0 is that pass. DIR/extractor is the
# output of train_ivector.sh, and DIR/decode_DIM that of decode.sh.
#   --ivector-dim N        the largest dimension [32]
#   --dim-step N           between one dimension and the next [4]
#   --ali-dir DIR          holds the alignments of TRAIN-DATA [made by align.sh]
#   --first-pass DIR       an unadapted decode.sh of TEST-DATA [made here]
#   --silence-weight W     weight of the frames of silence [1.0]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --graph DIR            holds HCLG.fst and words.txt [MODEL-DIR/graph]
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl; final.alimdl if unadapted]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
ivector_dim=32 dim_step=4 ali_dir='' first_pass='' silence_weight=1.0 silence_phones='' graph=''
model=''
parse_options 4+ "$@"
src=${args[0]} train=${args[1]} test=${args[2]} dir=${args[3]}
((ivector_dim && dim_step)) || die "--ivector-dim and --dim-step must be at least 1"
require "$test/text"
find_model "$src" "$train"
find_graph "$src"
find_silence "$src"
common=("${job_options[@]}" --model "$model")
silence=(--silence-phones "$silence_phones" --silence-weight "$silence_weight")
mapfile -t dims < <(seq "$dim_step" "$dim_step" $((ivector_dim - 1)) && echo "$ivector_dim")

if at_stage 0 && [ -z "$ali_dir" ]; then
  "$steps/align.sh" "${common[@]}" "$src" "$train" "$dir/ali"
fi
if at_stage 1; then
  "$steps/train_ivector.sh" "${common[@]}" "${silence[@]}" "${extra[@]}" \
    --ivector-dim "$ivector_dim" --dim-step "$dim_step" \
    "$src" "$train" "${ali_dir:-$dir/ali}" "$dir/extractor"
fi
if at_stage 2 && [ -z "$first_pass" ]; then
  "$steps/decode.sh" "${common[@]}" --graph "$graph" "$src" "$test" "$dir/decode_0"
fi
first_pass=${first_pass:-$dir/decode_0}
if at_stage 3; then
  for dim in "${dims[@]}"; do
    extractor=$dir/extractor/$dim.ie here=$dir/decode_$dim
    "$steps/extract_ivectors.sh" "${common[@]}" "${silence[@]}" \
      "$src" "$extractor" "$test" "$first_pass" "$here"
    "$steps/decode.sh" "${common[@]}" --graph "$graph" "$src" "$test" "$here" \
      --utt2spk= --ivector-extractor="$extractor" --ivectors="ark:$here/ivectors.ark"
  done
fi

row() {
  require "$2/errors.txt"
  LC_ALL=C awk -v dim="$1" '{ errors += $2; words += $3 }
    END { printf "%d\t%d\t%d\t%.2f\n", dim, errors, words, 100 * errors / words }' <"$2/errors.txt"
}
{
  printf 'dim\terrors\twords\twer\n'
  row 0 "$first_pass"
  for dim in "${dims[@]}"; do row "$dim" "$dir/decode_$dim"; done
} >"$dir/wer.tsv.part"
mv "$dir/wer.tsv.part" "$dir/wer.tsv"
cat "$dir/wer.tsv"
