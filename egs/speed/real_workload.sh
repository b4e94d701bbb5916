#!/usr/bin/env bash
# Usage: real_workload.sh [options] CORPUS DIR
# The benchmark's real workload, in DIR/workload: speechocean762's test set with a triphone system
# and first-pass lattices, all made by Kaldi's own steps. It needs KALDI_ROOT.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
parse_options 2 "$@"
dir=${args[1]}
# shellcheck source=egs/steps/kaldi.sh
. "$steps/kaldi.sh"

if at_stage 0; then "$root/egs/speechocean762/prepare.sh" "${args[0]}" "$dir/data"; fi
enter_recipe
if at_stage 0; then
  for name in train test; do logged "fix_$name" utils/fix_data_dir.sh data/$name; done
  prepare_language data/test/text
  prepare_cepstra
fi
if at_stage 1; then
  say "training triphones"
  logged subset utils/subset_data_dir.sh --shortest data/train 1000 data/short
  logged mono steps/train_mono.sh "${options[@]}" data/short data/lang exp/mono
  logged align steps/align_si.sh "${options[@]}" data/train data/lang exp/mono exp/mono_ali
  logged lda steps/train_lda_mllt.sh "${options[@]:2}" 2000 15000 data/train data/lang exp/mono_ali exp/lda
fi
if at_stage 2; then
  say "decoding, as the first pass of decode_fmllr.sh does"
  logged graph utils/mkgraph.sh data/lang exp/lda exp/lda/graph
  logged decode steps/decode.sh "${options[@]}" --skip-scoring true --beam 10 --max-active 2000 \
    exp/lda/graph data/test exp/lda/decode
fi

# Kaldi scores the wrong Gaussians for some unsorted selections: see docs/kaldi.md.
sort_selections() {
  python3 -c 'import numpy as np
from qfmllr.io.kaldi import objects
from qfmllr.io.kaldi import readers
from qfmllr.io.kaldi import writers
with writers.TableWriter("ark:gselect.ark", objects.INT_LISTS) as writer:
    for key, lists in readers.TableReader("ark:-", objects.INT_LISTS):
        writer.write(key, np.sort(lists))'
}

# As in decode_fmllr.sh: its acoustic scale, and silence at 0.01.
write_tables() {
  local lattices='ark:gunzip -c ../exp/lda/decode/lat.*.gz |' scale=--acoustic-scale=0.083333
  local weigh=(weight-silence-post 0.01 "$(cat ../data/lang/phones/silence.csl)" final.mdl ark:-)
  cp ../exp/lda/final.mdl ../data/test/{spk2utt,utt2spk} .
  apply-cmvn --utt2spk=ark:utt2spk scp:../data/test/{cmvn,feats}.scp ark:- | splice-feats ark:- ark:- |
    transform-feats ../exp/lda/final.mat ark:- ark,scp:feats.ark,feats.scp
  copy-feats --compress ark:feats.ark ark:compressed.ark
  lattice-to-post $scale "$lattices" ark:- | "${weigh[@]}" ark,scp:post.ark,post.scp
  lattice-best-path $scale "$lattices" ark:/dev/null ark:- | ali-to-post ark:- ark:- | "${weigh[@]}" ark:best.ark
  gmm-post-to-gpost final.mdl ark:feats.ark ark:post.ark ark:gpost.ark
  gmm-global-init-from-feats --num-gauss=64 --num-iters=10 --num-frames=50000 ark:feats.ark final.dubm
  gmm-gselect --n=20 final.dubm ark:feats.ark ark:- | sort_selections
  gmm-make-regtree --max-leaves=8 --state-occs=../exp/lda/final.occs final.mdl regtree
}
mkdir -p workload
cd workload
(write_tables) 2>../log/tables.log &
wait $! || die "the tables could not be written; read $dir/log/tables.log"
