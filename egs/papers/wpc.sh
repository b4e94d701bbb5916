#!/usr/bin/env bash
# Usage: wpc.sh [options] MODEL-DIR TRAIN TEST DIR
# Doh and Stern, "Weighted principal component MLLR for speaker adaptation": table 1 and both
# figures, in DIR/wpc. Each speaker's first sentences, transcribed, adapt the model for the others.
# TRAIN is not read. Stages: 0 baseline and alignment, 1 MLLR, 2 the paper's forms, 3 our defaults.
#   --sentences N          for adaptation [5]
#   --components LIST      for PC-MLLR; table 1 has the one nearest 15 [5,10,15,20,30]
#   --wpc-k X              for the paper's form of WPC-MLLR [50.0]

sentences=5 components=5,10,15,20,30 wpc_k=50.0
own_options=(sentences components wpc_k)
# shellcheck source=egs/papers/paper.sh
. "$(dirname "$0")/paper.sh"
check_options() {
  [ "$sentences" -ge 1 ] || die "--sentences must be at least 1"
  whole_numbers --components "$components"
  [[ $wpc_k =~ ^[0-9]+(\.[0-9]+)?$ ]] || die "--wpc-k takes a number, not '$wpc_k'"
}
start_paper "$@"
adapt=$dir/data/adapt rest=$dir/data/rest
note components "${components//,/ }"
note sentences "$sentences"
note k "$wpc_k"

if system 0 baseline; then
  subset "$test" "$adapt" --per-speaker="$sentences"
  subset "$test" "$dir/data/others" --per-speaker="$sentences" --exclude
  "$steps/align.sh" "${job_options[@]}" "$am" "$adapt" "$dir/ali"
  # A speaker none of whose sentences could be aligned has no transform, and is left out.
  awk 'FILENAME == ARGV[1] { aligned[$1]; next } $1 in aligned { print $2 }' \
    "$dir/ali/loglikes.txt" "$adapt/utt2spk" | uniq >"$dir/data/speakers"
  subset "$dir/data/others" "$rest" --speakers="$dir/data/speakers"
  reused decode || decode "$am" "$rest" "$here"
fi

# supervised STAGE NAME [options of est-mllr...]: one full transform, however few the frames.
supervised() {
  system "$1" "$2" || return 0
  estimate est-mllr 0.01 "$am" "$adapt" "$dir/ali" "$here" --min-count=0 "${@:3}"
  decode "$am" "$rest" "$here" --mllr="ark:$here/trans.ark"
}

supervised 1 mllr
published=(--eigenvectors=model --shrink-toward=zero)
for count in ${components//,/ }; do
  supervised 2 "pc$count-paper" --method=pc --num-components="$count" "${published[@]}"
done
supervised 2 wpc-paper --method=wpc --wpc-k="$wpc_k" "${published[@]}"
for count in ${components//,/ }; do
  supervised 3 "pc$count-default" --method=pc --num-components="$count"
done
supervised 3 wpc-default --method=wpc
finish_paper "$rest"
