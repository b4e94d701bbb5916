#!/usr/bin/env bash
# Usage: run.sh [options]
# The benchmark. With KALDI_ROOT set, Kaldi's programs run beside ours. Use a quiet machine.
# Stages: 0 workload, 1 transforms, 2 rank and dimension, 3 CDF matching, 4 i-vectors.
#   --dir DIR     for the workload (4 GB at most) and the tables, as *.md [exp/speed]
#   --speakers N  of about 7,000 frames each [140]
#   --repeats N   runs of each program to take the best of [3]
#   --last N      stop after this stage [4]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
dir=exp/speed speakers=140 repeats=3 last=4
parse_options 0 "$@"
dir=$(absolute "$dir")
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
ensure_environment
export OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
if [ -n "$KALDI_ROOT" ]; then
  KALDI_ROOT=$(absolute "$KALDI_ROOT")
  require "$KALDI_ROOT/src/gmmbin/gmm-est-fmllr"
fi
mkdir -p "$dir"

# part STAGE NAME ARGUMENTS...: runs NAME.py, and keeps what it prints as NAME.md.
part() {
  if at_stage "$1" && [ "$1" -le "$last" ]; then
    python3 "$root/egs/speed/$2.py" "${@:3}" | tee "$dir/$2.md"
  fi
}

if at_stage 0; then python3 "$root/egs/speed/workload.py" "$dir/workload" "$speakers"; fi
part 1 programs "$dir/workload" "$repeats"
part 2 accumulation "$dir/accumulation.png"
part 3 cdf --dir "$dir"
part 4 ivector --dir "$dir"
