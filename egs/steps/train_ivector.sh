#!/usr/bin/env bash
# Usage: train_ivector.sh [options] MODEL-DIR DATA ALI-DIR DIR
# Trains an eigenvoice basis from ALI-DIR's ali.ark or ali.N.gz. DIR gets final.ie, each stage's
# extractor as DIM.ie, and each iteration's log-likelihood in history.tsv. One process resumes by
# itself after a kill; with --map-reduce, --stage N resumes at iteration N.
#   --ivector-dim N        dimension of the subspace [32]
#   --dim-step N           dimensions that each stage adds [4]
#   --num-iters N          EM iterations in each stage [4]
#   --prior-count X        as for train-ivector [its default]
#   --seed N               seeds the new directions [0]
#   --map-reduce BOOL      work in --nj shards [true if --cmd is given]
#   --reducers N           jobs that sum the shards, each for a range of states [0: --nj]
#   --silence-weight W     weight of the frames of silence [1.0]
#   --silence-phones LIST  such as 1:2:3 [from phones/silence.csl or phones.txt]
#   --model FILE           a name in MODEL-DIR, or a full path [final.mdl; final.alimdl if unadapted]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
ivector_dim=32 dim_step=4 num_iters=4 prior_count='' seed=0 map_reduce='' reducers=0
silence_weight=1.0 silence_phones='' model=''
parse_options 4 "$@"
src=${args[0]} data=${args[1]} ali=${args[2]} dir=${args[3]}
if [ -z "$map_reduce" ]; then map_reduce=${cmd:+true}; fi
[[ $map_reduce =~ ^(true|false|)$ ]] || die "--map-reduce takes true or false, not '$map_reduce'"
((ivector_dim && dim_step && num_iters)) ||
  die "--ivector-dim, --dim-step and --num-iters must be at least 1"
find_alignments "$ali" "$src"
find_model "$src" "$data"
find_silence "$src"
labels=(--post-type=ali --silence-phones="$silence_phones" --silence-weight="$silence_weight")
updating=(${prior_count:+"--prior-count=$prior_count"} --history="$dir/history.tsv")

if [ "$map_reduce" != true ]; then
  split_data "$data" "$dir" # only for its check of the tables
  rm -r "$dir/split"
  model_feats "$src" "$data"
  run "$dir/log/train.log" "${feats[@]}" '|' \
    qfmllr train-ivector "${labels[@]}" "${updating[@]}" --ivector-dim="$ivector_dim" \
    --dim-step="$dim_step" --num-iters="$num_iters" --seed="$seed" --stage-dir="$dir" \
    "$model" ark:- "$alignments" "$dir/final.ie"
  say "wrote $dir/final.ie"
  check_losses "$data" "$dir/log/train.log"
  exit 0
fi

work=$dir/work
model_feats "$src" "$data" "$dir/split/JOB"
[ "$stage" -le 1 ] || require "$work/$((stage - 1)).ie"
split_data "$data" "$dir"
mkdir -p "$work"
shards=$jobs accumulators=()
for ((job = 1; job <= shards; job++)); do accumulators+=("scp:$work/acc.$job.scp"); done

# reduce: sums the shards by ranges of states, as the archives that $work/sum.scp lists.
reduce() {
  local states jobs=$((reducers ? reducers : shards))
  states=$(wc -l <"$work/acc.1.scp")
  jobs=$((jobs < states ? jobs : states))
  for ((job = 1; job <= jobs; job++)); do
    echo "--states=$(((job - 1) * states / jobs)):$((job * states / jobs - 1))" >"$work/range.$job"
  done
  run "$dir/log/sum.$iteration.JOB.log" qfmllr sum-stats --config="$work/range.JOB" \
    "${accumulators[@]}" "ark,scp:$work/sum.JOB.ark,$work/sum.JOB.scp"
  gather "$work/sum.scp"
}

# iterate PASS: from $work/(iteration - 1).ie to $work/iteration.ie. A stage's first pass grows it.
# No job replaces its own input, so any of them can safely run twice.
iterate() {
  local previous=$work/$((iteration - 1)).ie current=() where="iteration $iteration, dimension $dim"
  say "$where; --stage $iteration resumes here"
  if [ "$iteration" -gt 1 ]; then current=(--ivector-extractor="$previous"); fi
  if [ "$1" -eq 1 ]; then
    run "$dir/log/grow.$iteration.log" qfmllr train-ivector --grow --ivector-dim="$dim" \
      --seed="$seed" "${current[@]}" "$model" "$work/grown.ie"
    current=(--ivector-extractor="$work/grown.ie")
  fi
  run "$dir/log/acc.$iteration.JOB.log" "${feats[@]}" '|' \
    qfmllr acc-stats --type=ivector "${current[@]}" "${labels[@]}" \
    "$model" ark:- "$alignments" "ark,scp:$work/acc.JOB.ark,$work/acc.JOB.scp"
  reduce
  run "$dir/log/update.$iteration.log" qfmllr train-ivector --from-stats "${current[@]}" \
    "${updating[@]}" "$model" "scp:$work/sum.scp" "$work/$iteration.ie"
  if [ "$1" -eq "$num_iters" ]; then publish "$dim.ie"; fi
  rm -f "$previous"
}

publish() { cp "$work/$iteration.ie" "$work/copy" && mv "$work/copy" "$dir/$1"; }

iteration=0
for ((dim = 0; dim < ivector_dim; )); do
  dim=$((dim + dim_step < ivector_dim ? dim + dim_step : ivector_dim))
  for ((pass = 1; pass <= num_iters; pass++)); do
    iteration=$((iteration + 1))
    if at_stage $iteration; then iterate $pass; fi
  done
done
publish final.ie
rm -r "$work" "$dir/split"
say "wrote $dir/final.ie"
check_losses "$data" "$dir/log/acc.$iteration".*.log
