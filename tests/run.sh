#!/usr/bin/env bash
# Usage: run.sh [arguments of pytest]
# Runs the tests in a virtual environment of their own, .venv-test, which the first run makes.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=$PWD/.venv-test
[ -x "$venv/bin/python3" ] || python3 -m venv "$venv"
PATH=$venv/bin:$PATH
unset PYTHONDONTWRITEBYTECODE # the tests start many processes

# Install again only when the requirements or the C source have changed.
stamp=$(cat pyproject.toml setup.py qfmllr/kernels/c/*.[ch] | cksum)
if [ "$(cat "$venv/stamp" 2>/dev/null)" != "$stamp" ]; then
  python3 -m pip install --quiet --editable '.[test,lint]'
  echo "$stamp" >"$venv/stamp"
fi
qfmllr --version
exec pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile --quiet "$@"
