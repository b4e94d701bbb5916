#!/usr/bin/env bash
# Usage: download.sh [options] DIR
# Downloads CMU AN4 (Carnegie Mellon University; see the LICENSE it comes with) into DIR, once.
#   --url URL  a .tar.gz of the corpus [the archive of github.com/cmusphinx/an4]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
url=''
parse_options 1 "$@"
dir=${args[0]} url=${url:-https://github.com/cmusphinx/an4/archive/refs/heads/master.tar.gz}
[ ! -f "$dir/.complete" ] || exit 0
# shellcheck source=egs/papers/fetch.sh
. "$root/egs/papers/fetch.sh"

remedy="Get a copy another way (github.com/cmusphinx/an4) and give run.sh --corpus DIR."
fetch_archive AN4 "$url" "$dir" etc/an4.dic "$remedy" --strip-components 1
touch "$dir/.complete"
