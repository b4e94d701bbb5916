#!/usr/bin/env bash
# Usage: run.sh [options]
# CMU AN4, from audio to baseline, adapted and speaker-adaptively trained word error rates.
#   --corpus DIR  a copy of github.com/cmusphinx/an4 [downloaded into the output directory]
#   --url URL     where to download it from instead, as a .tar.gz
#   --dir DIR     for all output, results.tsv included [exp/an4]
#   --speakers N  use only N training and N test speakers [0: all]
#   --test-speakers N  use only N test speakers [0: as --speakers says]
#   --dev true    test on a fifth of the training speakers, and train on the rest
#   --papers LIST  whose experiments follow: all, none, or some of qfmllr,gales,ivector,cdf,wpc [all]
#   --quick true  the papers alone, with a cheaper system and fewer rows
#   --score-every N  the papers adapt on all the test sentences, but score only every Nth [1]
#   --remark TEXT  a sentence for the limits in papers/RESULTS.md, such as on the machine

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' url='' dir=exp/an4 speakers=0 test_speakers=0 dev=false papers=all remark=''
quick=false score_every=1
parse_options 0 "$@"
dir=$(absolute "$dir") lm_options=() gaussians=1500 closed_graph=''
# shellcheck source=egs/papers/corpus.sh
. "$root/egs/papers/corpus.sh"
check_papers

if at_stage 0; then
  if [ -z "$corpus" ]; then
    corpus=$dir/corpus
    "$root/egs/an4/download.sh" --url "$url" "$corpus"
  fi
  "$root/egs/an4/prepare.sh" "$(absolute "$corpus")" "$dir/raw"
fi
ensure_environment
if at_stage 0 && [ "$dev" = true ]; then hold_out_dev; fi
if at_stage 1; then make_features; fi
train_models $gaussians "$root/conf/decode.conf"
own_systems
rerun_papers an4 "CMU AN4"
cat "$dir/results.tsv"
