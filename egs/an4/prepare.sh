#!/usr/bin/env bash
# Usage: prepare.sh CORPUS DIR
# Writes DIR/train, DIR/test and DIR/lexicon.txt from AN4: etc/an4.dic, etc/an4_{train,test}.fileids
# and .transcription, and audio under wav/ as WAV, FLAC or SPHERE.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
parse_options 2 "$@"
corpus=${args[0]} dir=${args[1]}
require "$corpus/etc/an4.dic" "$corpus"/etc/an4_{train,test}.{fileids,transcription}

for name in train test; do
  mkdir -p "$dir/$name"
  # an4_clstk/fash/an251-fash-b becomes the utterance fash-an251-b of the speaker fash.
  while IFS=$' \t\r' read -r id || [ -n "$id" ]; do
    [ -n "$id" ] || continue
    for extension in wav WAV sph SPH flac FLAC wav; do
      if [ -f "$corpus/wav/$id.$extension" ]; then break; fi
    done
    IFS=- read -r sentence speaker channel <<<"${id##*/}"
    echo "$speaker-$sentence-$channel $corpus/wav/$id.$extension"
  done <"$corpus/etc/an4_$name.fileids" | LC_ALL=C sort >"$dir/$name/wav.scp"
  awk '{ split($1, part, "-"); print $1, part[1] }' "$dir/$name/wav.scp" >"$dir/$name/utt2spk"
  tr -d '\r' <"$corpus/etc/an4_$name.transcription" | awk 'NF {
    split(substr($NF, 2, length($NF) - 2), part, "-")
    line = part[2] "-" part[1] "-" part[3]
    for (i = 1; i < NF; i++) if ($i !~ /^<.*>$/) line = line " " $i
    print line
  }' | LC_ALL=C sort >"$dir/$name/text"
done
sed 's/([0-9]*)//' "$corpus/etc/an4.dic" >"$dir/lexicon.txt"
