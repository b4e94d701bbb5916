#!/usr/bin/env bash
# Usage: train_triphones.sh [options] DIR
# Makes DIR a Kaldi recipe's folder, and trains two systems there with Kaldi's own scripts and our
# stand-ins: exp/deltas, and exp/sat with LDA, MLLT and speaker adaptive training. It needs
# KALDI_ROOT, DIR/raw/lexicon.txt, and DIR/data/train with cepstra.

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
parse_options 1 "$@"
dir=${args[0]}
# shellcheck source=egs/steps/kaldi.sh
. "$steps/kaldi.sh"
enter_recipe
command -v gmm-est >/dev/null ||
  die "Kaldi's programs are neither in $KALDI_ROOT nor on PATH; egs/papers/README.md says how to get them"
# shellcheck disable=SC2016
use_programs 'if folder=$(qfmllr kaldi-path --all); then export PATH=$folder:$PATH; fi'
runner=(--cmd "${cmd:-run.pl}")

# make_lang: data/lang. Words that the lexicon lacks are trained as the phone SPN.
make_lang() {
  rm -rf data/dict data/lang data/tmp
  mkdir -p data/dict
  (echo '<UNK> SPN' && cat raw/lexicon.txt) >data/dict/lexicon.txt
  printf 'SIL\nSPN\n' >data/dict/silence_phones.txt
  echo SIL >data/dict/optional_silence.txt
  cut -d ' ' -f 2- raw/lexicon.txt | tr ' ' '\n' | sort -u >data/dict/nonsilence_phones.txt
  logged lang utils/prepare_lang.sh --position-dependent-phones false data/dict '<UNK>' data/tmp data/lang
}

if at_stage 0; then
  say "training monophones"
  make_lang
  logged cmvn steps/compute_cmvn_stats.sh data/train
  logged shortest utils/subset_data_dir.sh --shortest data/train 500 data/shortest
  logged mono steps/train_mono.sh "${options[@]}" --boost-silence 1.25 data/shortest data/lang exp/mono
  logged mono_ali steps/align_si.sh "${options[@]}" --boost-silence 1.25 \
    data/train data/lang exp/mono exp/mono_ali
fi
if at_stage 1; then
  say "training triphones with deltas"
  logged deltas steps/train_deltas.sh "${runner[@]}" --boost-silence 1.25 2000 12000 \
    data/train data/lang exp/mono_ali exp/deltas
fi
if at_stage 2; then
  say "training triphones with LDA and MLLT, and then adaptively"
  logged lda steps/train_lda_mllt.sh "${runner[@]}" --splice-opts '--left-context=3 --right-context=3' \
    2500 15000 data/train data/lang exp/deltas exp/lda
  logged sat steps/train_sat.sh "${runner[@]}" 2500 15000 data/train data/lang exp/lda exp/sat
fi
