#!/usr/bin/env bash
# Usage: run.sh [options]
# The five papers under their own conditions, on Mini LibriSpeech and LibriSpeech's test-clean
# (Panayotov et al. 2015, OpenSLR 31 and 12). If KALDI_ROOT is set, Kaldi's scripts train triphones.
# Without it or --model, our monophones are used. egs/papers/README.md says how to get Kaldi.
#   --corpus DIR  holds train-clean-5/ and test-clean/ [downloaded into the output directory]
#   --url URL     where to download them from, in the place of OpenSLR's resources
#   --responses DIR  holds air_phone_*.mat of Aachen's impulse responses (OpenSLR 20) [downloaded]
#   --learners DIR  speechocean762 (OpenSLR 101), for the claims on learners
#   --dir DIR     for all output, results.tsv included [exp/mini_librispeech]
#   --model DIR   a trained model with its graph, Kaldi's or ours, for all the native experiments
#   --graph DIR, --learner-graph DIR  that model's graphs for test-clean and for speechocean762
#   --seconds N   test on each speaker's first N seconds; i-vectors and CDF matching take all [120]
#   --dev true    test on a fifth of the training speakers, and train on the rest
#   --papers LIST  whose experiments follow: all, none, or some of qfmllr,gales,ivector,cdf,wpc [all]
#   --quick true  small monophones and few rows, to check that everything runs
#   --remark TEXT  a sentence for the limits in papers/RESULTS.md, such as on the machine

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' url='' responses='' learners='' dir=exp/mini_librispeech model='' graph='' learner_graph=''
seconds=120 dev=false papers=all quick=false remark=''
parse_options 0 "$@"
dir=$(absolute "$dir") recipe=$root/egs/mini_librispeech
data=$dir/data
# shellcheck source=egs/papers/corpus.sh
. "$root/egs/papers/corpus.sh"
# shellcheck source=egs/mini_librispeech/systems.sh
. "$recipe/systems.sh"
# shellcheck source=egs/mini_librispeech/papers.sh
. "$recipe/papers.sh"
check_papers
[ "$seconds" -ge 1 ] || die "--seconds must be at least 1"
ensure_environment
choose_systems # sets model and graph, among others

if at_stage 0; then
  if [ -z "$corpus" ]; then
    "$recipe/download.sh" --url "$url" "$dir/corpus"
    corpus=$dir/corpus/LibriSpeech
  fi
  python3 "$recipe/prepare.py" --seconds "$seconds" --dev $dev \
    ${learners:+"--speechocean762=$(absolute "$learners")"} "$(absolute "$corpus")" "$dir/raw"
fi
if [[ -z $responses && $papers =~ all|ivector|cdf ]]; then
  "$recipe/download.sh" --url "$url" --responses true "$dir/corpus"
  responses=$dir/corpus/AIR_1_4
fi
if at_stage 1; then make_cepstra; fi
if at_stage 2; then train_systems; fi
if at_stage 3; then make_graphs; fi
if at_stage 4 && [ -n "$learners" ]; then prepare_learners; fi
if at_stage 4; then forget_papers; fi
run_papers # stages 8 to 12, and the report
cat "$dir/results.tsv"
