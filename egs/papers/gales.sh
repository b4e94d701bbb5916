#!/usr/bin/env bash
# Usage: gales.sh [options] MODEL-DIR TRAIN TEST DIR
# Runs experiments/gales.py, with the packages that it needs. --help lists the options.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
ensure_environment
exec python3 "$root/egs/papers/run.py" gales "$@"
