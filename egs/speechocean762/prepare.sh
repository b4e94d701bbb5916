#!/usr/bin/env bash
# Usage: prepare.sh CORPUS DIR
# Writes DIR/train, DIR/test and DIR/lexicon.txt from speechocean762: train/, test/, WAVE/ and
# resource/lexicon.txt. The phones lose their stress marks.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
parse_options 2 "$@"
corpus=${args[0]} dir=${args[1]}
require "$corpus/resource/lexicon.txt" "$corpus"/{train,test}/{wav.scp,text,utt2spk}

for name in train test; do
  inherit "$corpus/$name" "$dir/$name" text utt2spk spk2gender spk2age
  prefix=$corpus awk 'NF { print $1, ENVIRON["prefix"] "/" $2 }' "$corpus/$name/wav.scp" \
    >"$dir/$name/wav.scp"
done
awk '{ for (i = 2; i <= NF; i++) gsub(/[0-9]/, "", $i); print }' "$corpus/resource/lexicon.txt" \
  >"$dir/lexicon.txt"
