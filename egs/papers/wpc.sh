#!/usr/bin/env bash
# Usage: wpc.sh [options] MODEL-DIR TRAIN TEST DIR
# Doh and Stern, "Weighted principal component MLLR for speaker adaptation": table 1, in DIR/wpc. Each
# speaker's first sentences, transcribed, adapt the model for the others. In each list, the claims
# judge the first setting; the others are for choosing it on development speakers.
#   --sentences LIST    for adaptation [5,3,1]
#   --components LIST   of PC-MLLR [15]
#   --wpc-k LIST        for the paper's form, whose eigenvalues are those of one frame [0.03]
#   --own-k LIST        for est-mllr's own form [auto]
#   --silence-weight W  in the estimates [1.0]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/papers/experiment.sh
. "$root/egs/papers/experiment.sh"
sentences=5,3,1 components='' wpc_k=0.03 own_k=auto silence_weight=1.0
read_arguments "$@"
components=${components:-15}
list_of sentences '[1-9][0-9]*'
list_of components '[1-9][0-9]*'
list_of wpc_k '[0-9]+(\.[0-9]+)?'
list_of own_k '[0-9]+(\.[0-9]+)?|auto'
start
note sentences "$sentences" components "$components" wpc_k "$wpc_k" own_k "$own_k" \
  silence_weight "$silence_weight"

# The paper's form: the model's components and eigenvalues for every speaker, and no safeguard.
paper=(--eigenvectors=model --fixed-eigenvalues --shrink-toward=zero --standardize=false --refuse-worse=false)
features test "$test"
if [[ $blocks -eq 3 && -f $train/feats.scp ]]; then
  # Components depend on the scale of each feature, so we take those of the paper's front end.
  features train "$train"
  run_here scales python3 "$root/egs/papers/sphinx_scales.py" "$train" "$sets/train" "$dir/scales.conf"
  paper+=(--config="$dir/scales.conf")
  note scales sphinx
fi

most=$(tr , '\n' <<<"$sentences" | sort -n | tail -n 1)
awk -v most="$most" '++count[$2] > most' "$sets/test/utt2spk" >"$sets/rest.list"
[ -s "$sets/rest.list" ] || die "no speaker of $test has over $most sentences"
subset rest "$sets/test" --utterances="$sets/rest.list"
every_nth scored "$sets/rest" "$score_every" 0
decode baseline "$model" scored

# row SYSTEM [options of est-mllr...]: one full transform from $count sentences, however few the frames.
row() {
  estimate "from$count-$1" "$model" "first$count" "first$count" est-mllr --min-count=0 \
    --silence-phones="$silence_phones" --silence-weight="$silence_weight" "${@:2}"
  decode "from$count-$1" "$model" scored --mllr="ark:$dir/from$count-$1/trans.ark"
}

for count in ${sentences//,/ }; do
  subset "first$count" "$sets/test" --per-speaker="$count"
  align "first$count" "$model" "first$count" "$sets/test/text"
  row mllr
  for p in ${components//,/ }; do row "pc$p-paper" --method=pc --num-components="$p" "${paper[@]}"; done
  for k in ${wpc_k//,/ }; do row "wpc$k-paper" --method=wpc --wpc-k="$k" "${paper[@]}"; done
  for k in ${own_k//,/ }; do row "wpc$k-own" --method=wpc --wpc-k="$k"; done
done

# PC-MLLR in our form, and in the paper's with one change: A stays the identity in the other directions.
count=${sentences%%,*} p=${components%%,*}
row "pc$p-identity" --method=pc --num-components="$p" "${paper[@]}" --shrink-toward=identity
row "pc$p-own" --method=pc --num-components="$p"
finish scored
