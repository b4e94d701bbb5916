#!/usr/bin/env bash
# Usage: adapt_model.sh [options] MODEL AUDIO NEW DIR [options of adapt...]
# Does what `qfmllr adapt --write-model=NEW MODEL AUDIO` does, with the speakers spread over jobs.
# DIR gets the logs and each round's statistics. Stage N is round N. The options after DIR may be
# those of the model's parts, the methods, the search and the recordings, such as --lexicon=FILE.
#   --rounds N  rounds of alignment and adaptation [3]
#   --max-flagged SHARE  fail if more than this share of the utterances is flagged [1.0]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
rounds=3 max_flagged=1.0
parse_options 4+ "$@"
model=${args[0]} audio=${args[1]} new=${args[2]} dir=${args[3]}
[ "$rounds" -ge 1 ] || die "--rounds must be at least 1"
jobs=$nj earlier=()
extra=(--allow-loss="$allow_loss" --max-flagged="$max_flagged" "${extra[@]}")
last=("${extra[@]}" "$model" "$audio" "$dir/$rounds.stats" "$new")
qfmllr est-population-model --print-args=false --dry-run "${last[@]}"

for ((round = 1; round <= rounds; round++)); do
  if at_stage $round; then
    run "$dir/log/acc.$round.JOB.log" qfmllr acc-population-stats --num-parts="$jobs" --part=JOB \
      "${earlier[@]}" "${extra[@]}" "$model" "$audio" "$dir/$round.JOB.stats"
    parts=()
    for ((job = 1; job <= jobs; job++)); do parts+=("$dir/$round.$job.stats"); done
    run "$dir/log/sum.$round.log" qfmllr sum-stats "${parts[@]}" "$dir/$round.stats"
    rm "${parts[@]}"
  fi
  earlier=(--earlier="$dir/$round.stats")
done

run "$dir/log/model.log" qfmllr est-population-model "${last[@]}"
grep -a '^LOG (est-population-model) \(The new model\|On \)' "$dir/log/model.log" >&2
