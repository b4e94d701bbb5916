#!/usr/bin/env bash
# Usage: make_graph.sh [options] LEXICON TEXT MODEL-DIR GRAPH-DIR
# Builds GRAPH-DIR with a bigram of TEXT over the words of LEXICON, which may be a part of the model's
# own lexicon. Triphones from train_triphones.sh get it from Kaldi's mkgraph.sh.
#   --decode-config FILE  options of decode to keep with the graph [conf/decode_librispeech.conf]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
decode_config=$root/conf/decode_librispeech.conf
parse_options 4 "$@"
lexicon=${args[0]} text=${args[1]} model=${args[2]} graph=${args[3]}
decode_config=$(absolute "$decode_config")
require "$lexicon" "$text" "$model/final.mdl" "$decode_config"

rm -f "$graph/HCLG.fst"
run "$graph/log/words.log" qfmllr make-lang "$lexicon" "$graph/lm"
run "$graph/log/bigram.log" qfmllr make-bigram "$graph/lm" "$text" "$graph/lm/bigram.arpa"
if [ -f "$model/tree" ]; then
  dir=$(cd "$model/../.." && pwd)
  # shellcheck source=egs/steps/kaldi.sh
  . "$steps/kaldi.sh"
  enter_recipe
  rm -rf "$graph/lang"
  cp -R data/lang "$graph/lang"
  logged grammar arpa2fst --disambig-symbol='#0' --read-symbol-table=data/lang/words.txt \
    "$graph/lm/bigram.arpa" "$graph/lang/G.fst"
  logged graph utils/mkgraph.sh "$graph/lang" "$model" "$graph"
  rm -r "$graph/lang"
else
  run "$graph/log/graph.log" qfmllr make-graph "$model/lang" "$model/final.mdl" \
    "$graph/lm/bigram.arpa" "$graph/HCLG.fst"
  inherit "$model/lang" "$graph" words.txt phones.txt phones
fi
cat "$decode_config" >"$graph/decode.conf"
