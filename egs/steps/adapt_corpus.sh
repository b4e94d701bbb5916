#!/usr/bin/env bash
# Usage: adapt_corpus.sh [options] MODEL AUDIO OUT DIR [options of adapt...]
# Does what `qfmllr adapt MODEL AUDIO OUT` does, with the speakers spread over jobs. DIR gets the
# logs, and holds the parts until they are merged. Stage 1 is the merge.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
parse_options 4+ "$@"
model=${args[0]} audio=${args[1]} out=${args[2]} dir=${args[3]}
jobs=$nj parts=()
for ((job = 1; job <= jobs; job++)); do parts+=("$dir/split/$job/part"); done

if at_stage 0; then
  run "$dir/log/adapt.JOB.log" qfmllr adapt --num-threads=1 "${extra[@]}" \
    --num-parts="$jobs" --part=JOB "$model" "$audio" "$dir/split/JOB/part"
fi
qfmllr merge-results --print-args=false --allow-loss="$allow_loss" "${parts[@]}" "$out"
rm -r "${parts[@]}"
