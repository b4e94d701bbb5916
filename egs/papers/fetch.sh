# shellcheck shell=bash
# Downloading a corpus.

# fetch_archive NAME URL DIR MEMBER REMEDY [options of tar...]
# Unpacks a .tar.gz or a .zip into DIR, which must then hold MEMBER. REMEDY ends the message of a failure.
fetch_archive() {
  local name=$1 url=$2 folder=$3 member=$4 remedy=$5 reason unpack
  local fetch='import shutil, sys, urllib.request
try:
    shutil.copyfileobj(urllib.request.urlopen(sys.argv[1], timeout=30), sys.stdout.buffer)
except Exception as error:
    sys.exit(str(error))'
  archive=$folder/download.archive
  mkdir -p "$folder"
  trap 'stop_jobs; rm -f "$archive"' EXIT
  say "downloading $url"
  reason=$(python3 -c "$fetch" "$url" 2>&1 >"$archive") ||
    die "cannot download $name from $url: $reason. $remedy"
  unpack=(tar -xzf - -C "$folder" "${@:6}")
  if [[ $url == *.zip ]]; then unpack=(python3 -m zipfile -e "$archive" "$folder"); fi
  if ! "${unpack[@]}" <"$archive" 2>/dev/null || [ ! -e "$folder/$member" ]; then
    die "$url is not a whole archive of $name. $remedy"
  fi
  rm "$archive"
}
