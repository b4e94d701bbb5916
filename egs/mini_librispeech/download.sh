#!/usr/bin/env bash
# Usage: download.sh [options] DIR
# Downloads Mini LibriSpeech's train-clean-5 (OpenSLR 31) and LibriSpeech's test-clean (OpenSLR 12)
# into DIR/LibriSpeech, once. Both are by Panayotov et al. (2015), under CC BY 4.0.
#   --responses true  instead, the Aachen Impulse Response database (OpenSLR 20) into DIR/AIR_1_4
#   --url URL  OpenSLR's folder of resources, or a mirror's [https://www.openslr.org/resources]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
url='' responses=false
parse_options 1 "$@"
dir=${args[0]} url=${url:-https://www.openslr.org/resources}
# shellcheck source=egs/papers/fetch.sh
. "$root/egs/papers/fetch.sh"

if $responses; then
  [ -f "$dir/.complete-responses" ] || fetch_archive "Aachen's impulse responses" \
    "${url%/}/20/air_database_release_1_4.zip" "$dir" AIR_1_4 \
    "Get a copy another way (openslr.org/20) and give run.sh --responses DIR."
  touch "$dir/.complete-responses"
  exit 0
fi

remedy="Get a copy another way (openslr.org/31 and openslr.org/12) and give run.sh --corpus DIR."
for resource in 31/train-clean-5 12/test-clean; do
  part=${resource#*/}
  [ ! -f "$dir/.complete-$part" ] || continue
  fetch_archive "$part" "${url%/}/$resource.tar.gz" "$dir" "LibriSpeech/$part" "$remedy"
  touch "$dir/.complete-$part"
done
