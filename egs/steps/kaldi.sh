# shellcheck shell=bash disable=SC2154
# For the recipes that run Kaldi's own steps, in $dir. Source it after parse_options.

[ -d "$KALDI_ROOT/egs/wsj/s5/steps" ] || die "set KALDI_ROOT to a copy of Kaldi, with egs/wsj/s5"
dir=$(absolute "$dir") KALDI_ROOT=$(absolute "$KALDI_ROOT")
[[ $dir =~ ^[A-Za-z0-9_./+-]+$ ]] || die "Kaldi's steps cannot work in '$dir'; choose a --dir without spaces or symbols"
export KALDI_ROOT
options=(--nj "$nj" --cmd "${cmd:-run.pl}")

# enter_recipe: makes $dir a Kaldi recipe's folder, with Kaldi's programs, and goes there.
enter_recipe() {
  cd "$dir" || exit
  ln -sfn "$KALDI_ROOT/egs/wsj/s5/steps" "$KALDI_ROOT/egs/wsj/s5/utils" .
  plain_path=$PATH
  use_programs ''
}

# use_programs LINE: writes and loads path.sh, which every Kaldi step reads, ending in LINE.
use_programs() {
  cat >path.sh <<END
export PATH=\$PWD/utils:\$KALDI_ROOT/tools/openfst/bin:$(printf %q "$plain_path")
if [ -f \$KALDI_ROOT/tools/config/common_path.sh ]; then . \$KALDI_ROOT/tools/config/common_path.sh; fi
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

# prepare_language TEXT: data/lang, with a bigram of the training sentences that TEXT, if given, lacks.
prepare_language() {
  mkdir -p data/dict
  (echo '<UNK> SIL' && awk '{ $1 = $1; print }' data/lexicon.txt) | sort -u >data/dict/lexicon.txt
  echo SIL | tee data/dict/silence_phones.txt >data/dict/optional_silence.txt
  cut -d ' ' -f 2- data/dict/lexicon.txt | tr ' ' '\n' | grep -vx SIL | sort -u >data/dict/nonsilence_phones.txt
  rm -f data/dict/lexiconp.txt
  logged lang utils/prepare_lang.sh --position-dependent-phones false data/dict '<UNK>' data/tmp data/lang
  logged words qfmllr make-lang data/lexicon.txt data/words
  logged bigram qfmllr make-bigram --exclude="$1" data/words data/train/text data/bigram.arpa
  logged grammar arpa2fst --disambig-symbol='#0' --read-symbol-table=data/lang/words.txt \
    data/bigram.arpa data/lang/G.fst
}

prepare_cepstra() {
  local name
  mkdir -p conf
  echo --use-energy=false >conf/mfcc.conf
  for name in train test; do
    utils/utt2spk_to_spk2utt.pl data/$name/utt2spk >data/$name/spk2utt
    logged mfcc_$name steps/make_mfcc.sh "${options[@]}" data/$name
    logged cmvn_$name steps/compute_cmvn_stats.sh data/$name
  done
}
