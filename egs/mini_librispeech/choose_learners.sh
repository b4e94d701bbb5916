#!/usr/bin/env bash
# Usage: choose_learners.sh [options] MODEL-DIR GRAPH-DIR DATA OUT-DATA
# Copies the speakers of DATA whom the unadapted model recognises best. It judges them on their first
# five sentences, which adapt the model later and are never scored. No adaptation takes part.
#   --speakers N  how many to keep [20]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
speakers=20
parse_options 4 "$@"
model=${args[0]} graph=${args[1]} data=${args[2]} out=${args[3]}

run "$out/log/first.log" qfmllr subset-data --per-speaker=5 "$data" "$out/first"
"$steps/decode.sh" "${job_options[@]}" --graph "$graph" "$model" "$out/first" "$out/first/decode"
LC_ALL=C awk '{ printf "%s %.6f\n", $1, $2 / $3 }' "$out/first/decode/speaker_errors.txt" |
  LC_ALL=C sort -k 2,2n -k 1,1 | awk -v count="$speakers" 'NR <= count' >"$out/chosen.txt"
run "$out/log/subset.log" qfmllr subset-data --speakers="$out/chosen.txt" "$data" "$out"
