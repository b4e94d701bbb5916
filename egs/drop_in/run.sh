#!/usr/bin/env bash
# Usage: run.sh [options]
# Runs Kaldi's own steps on AN4 three times: with Kaldi's programs, and with the one kaldi-path line
# in path.sh, without and with --quick. It needs KALDI_ROOT, and a --dir without spaces, as Kaldi does.
#   --corpus DIR  a copy of github.com/cmusphinx/an4
#   --dir DIR     for all output, results.tsv included [exp/drop_in]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' dir=exp/drop_in
parse_options 0 "$@"
# shellcheck source=egs/steps/recipe.sh
. "$steps/recipe.sh"
[ -d "$KALDI_ROOT/egs/wsj/s5/steps" ] || die "set KALDI_ROOT to a built Kaldi"
dir=$(absolute "$dir") KALDI_ROOT=$(absolute "$KALDI_ROOT")
[[ $dir =~ ^[A-Za-z0-9_./+-]+$ ]] || die "Kaldi's steps cannot work in '$dir'; choose a plainer --dir"
export KALDI_ROOT
ensure_environment
if at_stage 0; then
  [ -n "$corpus" ] || die "give --corpus"
  "$root/egs/an4/prepare.sh" "$(absolute "$corpus")" "$dir/data"
fi
cd "$dir"
ln -sfn "$KALDI_ROOT/egs/wsj/s5/steps" "$KALDI_ROOT/egs/wsj/s5/utils" .
options=(--nj "$nj" --cmd "${cmd:-run.pl}")

# use_programs [LINE]: writes and loads path.sh, which every Kaldi step reads, ending in LINE.
plain_path=$PATH
use_programs() {
  cat >path.sh <<END
export PATH=\$PWD/utils:\$KALDI_ROOT/tools/openfst/bin:$(printf %q "$plain_path")
. \$KALDI_ROOT/tools/config/common_path.sh
export LC_ALL=C
$1
END
  # shellcheck source=/dev/null
  . ./path.sh
}

# logged NAME COMMAND...
logged() {
  mkdir -p log
  "${@:2}" >"log/$1.log" 2>&1 || die "$2 failed; read $dir/log/$1.log"
}

prepare_language() {
  mkdir -p data/dict
  (echo '<UNK> SIL' && awk '{ $1 = $1; print }' data/lexicon.txt) | sort -u >data/dict/lexicon.txt
  echo SIL | tee data/dict/silence_phones.txt >data/dict/optional_silence.txt
  cut -d ' ' -f 2- data/dict/lexicon.txt | tr ' ' '\n' | grep -vx SIL | sort -u >data/dict/nonsilence_phones.txt
  rm -f data/dict/lexiconp.txt
  logged lang utils/prepare_lang.sh --position-dependent-phones false data/dict '<UNK>' data/tmp data/lang
  logged words qfmllr make-lang data/lexicon.txt data/words
  logged bigram qfmllr make-bigram data/words data/train/text data/bigram.arpa
  logged grammar arpa2fst --disambig-symbol='#0' --read-symbol-table=data/lang/words.txt \
    data/bigram.arpa data/lang/G.fst
}

use_programs
if at_stage 0; then
  prepare_language
  mkdir -p conf
  echo --use-energy=false >conf/mfcc.conf
  for name in train test; do
    utils/utt2spk_to_spk2utt.pl data/$name/utt2spk >data/$name/spk2utt
    logged mfcc_$name steps/make_mfcc.sh "${options[@]}" data/$name
    logged cmvn_$name steps/compute_cmvn_stats.sh data/$name
  done
fi
if at_stage 1; then
  say "training triphones with Kaldi's programs"
  logged mono steps/train_mono.sh "${options[@]}" data/train data/lang exp/mono
  logged lda steps/train_lda_mllt.sh "${options[@]:2}" 300 2500 data/train data/lang exp/mono exp/lda
fi

# shellcheck disable=SC2016
declare -A lines=(
  [kaldi]=''
  [exact]='export PATH=$(qfmllr kaldi-path):$PATH'
  [quick]='export PATH=$(qfmllr kaldi-path --quick):$PATH'
)
number=2
for name in kaldi exact quick; do
  at_stage $((number++)) || continue
  use_programs "${lines[$name]}"
  say "$name: gmm-est-fmllr is $(command -v gmm-est-fmllr)"
  sat=exp/sat_$name
  logged "sat_$name" steps/train_sat.sh "${options[@]:2}" 300 2500 data/train data/lang exp/lda "$sat"
  logged "align_$name" steps/align_fmllr.sh "${options[@]}" data/train data/lang "$sat" "${sat}_ali"
  logged "graph_$name" utils/mkgraph.sh data/lang "$sat" "$sat/graph"
  logged "decode_$name" steps/decode_fmllr.sh "${options[@]}" --skip-scoring true \
    "$sat/graph" data/test "$sat/decode"
  # The acoustic scale is the step's own; nothing is tuned on the test set.
  lattice-best-path --acoustic-scale=0.083333 "ark:gunzip -c $sat/decode/lat.*.gz |" ark,t:- 2>"log/best_$name.log" |
    utils/int2sym.pl -f 2- data/lang/words.txt >"$sat/decode/hyp.txt"
  logged "score_$name" qfmllr score --per-utt="$sat/decode/errors.txt" data/test/text "$sat/decode/hyp.txt"
done
rows=$(for name in kaldi exact quick; do result qfmllr "$name" "exp/sat_$name/decode" || exit; done)
write_results <<<"$rows"
cat results.tsv
