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

fetch='import shutil, sys, urllib.request
try:
    shutil.copyfileobj(urllib.request.urlopen(sys.argv[1], timeout=30), sys.stdout.buffer)
except Exception as error:
    sys.exit(str(error))'
remedy="Get a copy another way (github.com/cmusphinx/an4) and give run.sh --corpus DIR."
mkdir -p "$dir"
trap 'stop_jobs; rm -f "$dir/an4.tar.gz"' EXIT
say "downloading $url"
reason=$(python3 -c "$fetch" "$url" 2>&1 >"$dir/an4.tar.gz") ||
  die "cannot download AN4 from $url: $reason. $remedy"
if ! tar -xzf - -C "$dir" --strip-components 1 <"$dir/an4.tar.gz" 2>/dev/null ||
  [ ! -f "$dir/etc/an4.dic" ]; then
  die "$url is not a whole archive of AN4. $remedy"
fi
touch "$dir/.complete"
