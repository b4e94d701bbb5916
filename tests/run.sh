#!/usr/bin/env bash
# Usage: run.sh [arguments of pytest]
# Runs the tests in a virtual environment of their own, .venv-test, which the first run makes.
# Kaldi's programs come from KALDI_ROOT, or else from .venv-kaldi if .ci/install-kaldi has made it.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=$PWD/.venv-test
[ -x "$venv/bin/python3" ] || python3 -m venv "$venv"
PATH=$venv/bin:$PATH
unset PYTHONDONTWRITEBYTECODE # the tests start many processes
if [ -z "${KALDI_ROOT:-}" ] && [ -f .venv-kaldi/stamp ]; then export KALDI_ROOT=$PWD/.venv-kaldi; fi

# Install again only when the requirements or the C source have changed.
stamp=$(cat pyproject.toml setup.py qfmllr/kernels/c/*.[ch] | cksum)
if [ "$(cat "$venv/stamp" 2>/dev/null)" != "$stamp" ]; then
  python3 -m pip install --quiet --editable '.[test,lint]'
  echo "$stamp" >"$venv/stamp"
fi
qfmllr --version
exec pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile --quiet "$@"
