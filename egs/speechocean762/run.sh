#!/usr/bin/env bash
# Usage: run.sh --corpus DIR [options]
# speechocean762 (Zhang et al. 2021, OpenSLR 101), from audio to baseline, adapted and
# speaker-adaptively trained word error rates.
#   --corpus DIR  the unpacked corpus, with train/, test/, WAVE/ and resource/
#   --dir DIR     for all output, results.tsv included [exp/speechocean762]
#   --speakers N  use only N training and N test speakers [0: all]
#   --test-speakers N  use only N test speakers [0: as --speakers says]
#   --dev true    test on a fifth of the training speakers, and train on the rest
#   --papers LIST  whose experiments follow: all, none, or some of qfmllr,gales,ivector,cdf,wpc [all]
#   --remark TEXT  a sentence for the limits in papers/RESULTS.md, such as on the machine

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' dir=exp/speechocean762 speakers=0 test_speakers=0 dev=false papers=all remark=''
parse_options 0 "$@"
dir=$(absolute "$dir")
lm_options=(--exclude "$dir/raw/test/text") # some sentences are in both halves of the corpus
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
check_papers

if at_stage 0; then
  [ -n "$corpus" ] || die "give --corpus DIR, the corpus unpacked from openslr.org/101"
  "$root/egs/speechocean762/prepare.sh" "$(absolute "$corpus")" "$dir/raw"
fi
ensure_environment
if at_stage 0 && [ "$dev" = true ]; then hold_out_dev; fi
if at_stage 1; then prepare_features train test; fi
train_and_test 3000 "$root/conf/decode_speechocean762.conf"
rerun_papers speechocean762 "speechocean762 (Zhang et al. 2021, OpenSLR 101)"
cat "$dir/results.tsv"
