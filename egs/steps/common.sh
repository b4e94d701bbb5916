# shellcheck shell=bash
# What every step and recipe shares. Source this file, set the options' defaults, call parse_options.

set -eo pipefail
steps=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(cd "$steps/../.." && pwd)
command -v qfmllr >/dev/null || PATH=$root/.venv/bin:$PATH:$root/bin

say() { printf 'LOG (%s) %s\n' "${0##*/}" "$*" >&2; }
warn() { printf 'WARNING (%s) %s\n' "${0##*/}" "$*" >&2; }
die() {
  printf 'ERROR (%s) %s\n' "${0##*/}" "$*" >&2
  exit 1
}

require() {
  local file
  for file in "$@"; do [ -f "$file" ] || die "$file is missing"; done
}

absolute() {
  case $1 in
    /*) printf '%s\n' "${1%/}" ;;
    *) printf '%s\n' "$PWD/${1%/}" ;;
  esac
}

# inherit SRC DIR NAME...: DIR gets those of SRC's files that exist, and loses the others.
inherit() {
  local src=$1 dir=$2 name
  shift 2
  [ ! "$src" -ef "$dir" ] || die "$dir is also an input; choose another output directory"
  mkdir -p "$dir"
  for name in "$@"; do
    rm -rf "${dir:?}/$name"
    if [ -e "$src/$name" ]; then cp -RL "$src/$name" "$dir/$name" && chmod -R u+w "$dir/$name"; fi
  done
}

# shellcheck source=egs/steps/options.sh
. "$steps/options.sh"
# shellcheck source=egs/steps/signals.sh
. "$steps/signals.sh"
# shellcheck source=egs/steps/jobs.sh
. "$steps/jobs.sh"
# shellcheck source=egs/steps/inputs.sh
. "$steps/inputs.sh"
