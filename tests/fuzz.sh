#!/usr/bin/env bash
# Usage: fuzz.sh [CASES]
# Builds the kernels with GCC's address and undefined-behaviour sanitizers in a scratch copy, and
# runs the kernel tests and CASES [2000] damaged files of each format there. Run tests/run.sh first.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PWD/.venv-test/bin:$PATH

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R qfmllr tests pyproject.toml "$copy"
cd "$copy"
rm -f qfmllr/kernels/*.so
include=$(python3 -c 'import sysconfig; print(sysconfig.get_paths()["include"])')
for source in qfmllr/kernels/c/*.c; do
  gcc -shared -fPIC -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -I"$include" \
    "$source" -o "qfmllr/kernels/_$(basename "$source" .c).so"
done

export ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc PYTHONPATH=$copy
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
  QFMLLR_FUZZ_CASES=${1:-2000} \
  python3 -m pytest --quiet --capture=sys tests/test_kernels.py tests/test_io_objects.py tests/test_runs.py tests/test_search.py tests/test_long_speech.py tests/test_gmm_stats.py tests/test_kaldi_mfcc.py \
  tests/test_online_ivector.py tests/test_paths.py tests/test_prior.py tests/test_tree.py tests/test_lexicon.py tests/test_make_graph.py tests/test_transcripts.py::TestKernel
