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
#   --own-systems false  leave out the recipe's own rows of results.tsv
#   --quick true  the papers alone, with a cheaper system and fewer rows
#   --score-every N  the papers adapt on all the test sentences, but score only every Nth [1]
#   --remark TEXT  a sentence for the limits in papers/RESULTS.md, such as on the machine

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' dir=exp/speechocean762 speakers=0 test_speakers=0 dev=false papers=all remark=''
own_systems=true quick=false score_every=1
parse_options 0 "$@"
dir=$(absolute "$dir")
gaussians=3000 closed_graph=$dir/exp/prompts/graph
if $quick; then gaussians=1500; fi
lm_options=(--exclude "$dir/raw/test/text") # some sentences are in both halves of the corpus
# shellcheck source=egs/papers/corpus.sh
. "$root/egs/papers/corpus.sh"
check_papers

if at_stage 0; then
  [ -n "$corpus" ] || die "give --corpus DIR, the corpus unpacked from openslr.org/101"
  "$root/egs/speechocean762/prepare.sh" "$(absolute "$corpus")" "$dir/raw"
fi
ensure_environment
if at_stage 0 && [ "$dev" = true ]; then hold_out_dev; fi
if at_stage 1; then make_features; fi
train_models $gaussians "$root/conf/decode_speechocean762.conf"
if at_stage 3; then
  inherit "$dir/exp/deltas" "$dir/exp/prompts" lang final.mdl
  cat "$dir"/raw/{train,test}/text >"$dir/exp/prompts/text"
  "$steps/make_graph.sh" "${job_options[@]}" --decode-config "$root/conf/decode_prompts.conf" \
    --text "$dir/exp/prompts/text" "$dir/exp/prompts"
fi
own_systems
rerun_papers speechocean762 "speechocean762 (Zhang et al. 2021, OpenSLR 101)" --task \
  "**The task is closed**: the bigram is made from the corpus's prompts, those of the test set
  included. The open task's first pass is far worse supervision than any in the papers, whose
  systems have 9 to 47% errors. The acoustic models never heard a test speaker."
cat "$dir/results.tsv"
