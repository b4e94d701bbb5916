#!/usr/bin/env bash
# Usage: run.sh [options]
# The benchmark. With KALDI_ROOT set, Kaldi's programs run beside ours. Use a quiet machine.
# Stages: 0 workload, 1 transforms, 2 rank and dimension, 3 CDF matching, 4 i-vectors;
# with --corpus, 5 a real workload, 6 transforms on that.
#   --corpus DIR  speechocean762, for a real system that Kaldi trains and decodes (30 CPU minutes)
#   --dir DIR     for the workload (6 GB at most) and the tables, as *.md [exp/speed]
#   --speakers N  of about 7,000 frames each [140]
#   --repeats N   runs of each program to take the median of [3]
#   --last N      stop after this stage [6]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' dir=exp/speed speakers=140 repeats=3 last=6
parse_options 0 "$@"
dir=$(absolute "$dir")
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
ensure_environment
export OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
if [ -n "$KALDI_ROOT" ]; then
  KALDI_ROOT=$(absolute "$KALDI_ROOT")
  require "$KALDI_ROOT/src/gmmbin/gmm-est-fmllr"
elif [ -n "$corpus" ]; then
  die "--corpus needs KALDI_ROOT"
fi
mkdir -p "$dir"

wanted() { at_stage "$1" && [ "$1" -le "$last" ]; }

# part STAGE NAME[-SUFFIX] ARGUMENTS...: runs NAME.py, and keeps what it prints as NAME[-SUFFIX].md.
part() {
  if wanted "$1"; then python3 "$root/egs/speed/${2%-*}.py" "${@:3}" | tee "$dir/$2.md"; fi
}

if at_stage 0; then python3 "$root/egs/speed/workload.py" "$dir/workload" "$speakers"; fi
part 1 programs "$dir/workload" "$repeats"
part 2 accumulation "$dir/accumulation.png"
part 3 cdf --dir "$dir"
part 4 ivector --dir "$dir"
[ -n "$corpus" ] || exit 0
if wanted 5; then "$root/egs/speed/real_workload.sh" "${job_options[@]}" "$corpus" "$dir/real"; fi
part 6 programs-real "$dir/real/workload" "$repeats"
