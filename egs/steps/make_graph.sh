#!/usr/bin/env bash
# Usage: make_graph.sh [options] MODEL-DIR
# Builds MODEL-DIR/graph from a language model. Give either --text or --arpa.
#   --text FILE           transcripts (key, then words) to make a bigram from
#   --exclude FILE        transcripts whose sentences must stay out of that bigram
#   --arpa FILE           a language model of your own, plain or gzipped
#   --decode-config FILE  options of decode to keep with the graph [conf/decode.conf]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
text='' exclude='' arpa='' decode_config=$root/conf/decode.conf
parse_options 1 "$@"
src=${args[0]} dir=${args[0]}/graph
[[ ${text:+x}${arpa:+x} == x ]] || die "give either --text or --arpa"
require "$src/final.mdl" "$src/lang/lexicon.txt" "$text$arpa" "$decode_config"

if [ -n "$text" ]; then
  arpa=$dir/lm.arpa
  if at_stage 0; then
    run "$dir/log/bigram.log" qfmllr make-bigram ${exclude:+"--exclude=$exclude"} \
      "$src/lang" "$(absolute "$text")" "$arpa"
  fi
fi
run "$dir/log/graph.log" qfmllr make-graph "$src/lang" "$src/final.mdl" "$(absolute "$arpa")" \
  "$dir/HCLG.fst"
inherit "$src/lang" "$dir" words.txt phones.txt phones
[ "$decode_config" -ef "$dir/decode.conf" ] || cat "$decode_config" >"$dir/decode.conf"
say "wrote $dir/HCLG.fst"
