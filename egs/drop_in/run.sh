#!/usr/bin/env bash
# Usage: run.sh [options]
# Runs Kaldi's own steps on AN4 three times: with Kaldi's programs, and with the one kaldi-path line
# in path.sh, without and with --quick. It needs KALDI_ROOT, and a --dir without spaces, as Kaldi does.
#   --corpus DIR  a copy of github.com/cmusphinx/an4
#   --dir DIR     for all output, results.tsv included [exp/drop_in]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' dir=exp/drop_in
parse_options 0 "$@"
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
# shellcheck source=egs/steps/kaldi.sh
. "$steps/kaldi.sh"
ensure_environment
if at_stage 0; then
  [ -n "$corpus" ] || die "give --corpus"
  "$root/egs/an4/prepare.sh" "$(absolute "$corpus")" "$dir/data"
fi
enter_recipe
if at_stage 0; then
  prepare_language ""
  prepare_cepstra
fi
if at_stage 1; then
  say "training triphones with Kaldi's programs"
  logged mono steps/train_mono.sh "${options[@]}" data/train data/lang exp/mono
  logged lda steps/train_lda_mllt.sh "${options[@]:2}" 300 2500 data/train data/lang exp/mono exp/lda
fi

# shellcheck disable=SC2016
declare -A lines=(
  [kaldi]=''
  [exact]='if folder=$(qfmllr kaldi-path); then export PATH=$folder:$PATH; fi'
  [quick]='if folder=$(qfmllr kaldi-path --quick); then export PATH=$folder:$PATH; fi'
)
number=2
for name in kaldi exact quick; do
  at_stage $((number++)) || continue
  use_programs "${lines[$name]}"
  say "$name: gmm-est-fmllr is $(command -v gmm-est-fmllr)"
  sat=exp/sat_$name
  logged "sat_$name" steps/train_sat.sh "${options[@]:2}" 300 2500 data/train data/lang exp/lda "$sat"
  logged "align_$name" steps/align_fmllr.sh "${options[@]}" data/train data/lang "$sat" "${sat}_ali"
  logged "graph_$name" utils/mkgraph.sh data/lang "$sat" "$sat/graph"
  logged "decode_$name" steps/decode_fmllr.sh "${options[@]}" --skip-scoring true \
    "$sat/graph" data/test "$sat/decode"
  # The acoustic scale is the step's own; nothing is tuned on the test set.
  lattice-best-path --acoustic-scale=0.083333 "ark:gunzip -c $sat/decode/lat.*.gz |" ark,t:- 2>"log/best_$name.log" |
    utils/int2sym.pl -f 2- data/lang/words.txt >"$sat/decode/hyp.txt"
  logged "score_$name" qfmllr score --per-utt="$sat/decode/errors.txt" data/test/text "$sat/decode/hyp.txt"
done
rows=$(for name in kaldi exact quick; do result qfmllr "$name" "exp/sat_$name/decode" || exit; done)
write_results <<<"$rows"
cat results.tsv
