# shellcheck shell=bash disable=SC2154
# Finding a step's inputs in directories of models, data and alignments, ours or Kaldi's.

# mfcc_options FILE: each option of compute-mfcc that shapes the features, as FILE leaves it.
mfcc_options() {
  local defaults=(--sample-frequency=16000 --frame-length=25 --frame-shift=10 --num-ceps=13
    --num-mel-bins=23 --low-freq=20 --high-freq=0 --dither=1)
  { printf '%s\n' "${defaults[@]}" && cat "$1"; } | LC_ALL=C tr '\r_' '\n-' |
    LC_ALL=C tr -cd '[:graph:]\n' | LC_ALL=C awk -F = -v known=${#defaults[@]} '
      { sub(/#.*/, "") }
      NR <= known || $1 in value { value[$1] = $2 + 0 }
      END { for (name in value) print name "=" value[name] }' | LC_ALL=C sort
}

# has_our_cepstra MODEL-DIR: our models keep an mfcc.conf, and only Kaldi's have a tree.
has_our_cepstra() { [[ -f $1/mfcc.conf && ! -f $1/tree ]]; }

# check_front_end MODEL-DIR DATA: the cepstra must be those that the model knows. A data directory
# has an mfcc.conf if compute-mfcc made them, and a conf/mfcc.conf if they are Kaldi's.
check_front_end() {
  if [ ! -f "$2/mfcc.conf" ]; then
    if [[ -f $2/conf/mfcc.conf && ! -f $2/adapted ]] && has_our_cepstra "$1"; then
      die "$2 has Kaldi's cepstra, but $1 was trained on compute-mfcc's: run make_mfcc.sh"
    fi
  elif ! has_our_cepstra "$1"; then
    warn "$2 has compute-mfcc's cepstra, but $1 does not say that it was trained on them;" \
      "a Kaldi model needs those of make_mfcc.sh --kaldi true"
  elif [ "$(mfcc_options "$1/mfcc.conf")" != "$(mfcc_options "$2/mfcc.conf")" ]; then
    die "$2 and $1 differ in sample rate or another MFCC option: compare their mfcc.conf"
  fi
}

# model_feats MODEL-DIR DATA [PART]
# Sets the array feats to a command that writes, as an archive on standard output, the features that
# the model sees, for DATA or for PART of it (such as DIR/split/JOB). Use: "${feats[@]}" '|' ...
# shellcheck disable=SC2034
model_feats() {
  local part=${3:-$2} config
  require "$2/feats.scp" "$2/utt2spk"
  check_front_end "$1" "$2"
  feats=(qfmllr model-feats --utt2spk="ark:$part/utt2spk")
  if [ -f "$2/adapted" ]; then
    feats+=(--as-is)
  elif [ -f "$2/cmvn.scp" ]; then
    feats+=(--cmvn-stats="scp:$2/cmvn.scp")
  fi
  for config in "$2/conf/mfcc.conf" "$2/mfcc.conf"; do # Kaldi's place for it, and ours
    if [ -f "$config" ]; then feats+=(--mfcc-config="$config"); fi
  done
  feats+=("$1" "scp:$part/feats.scp" ark:-)
}

# find_mfcc_config MODEL-DIR: unless --mfcc-config set it, sets mfcc_config to the model's own, or
# to that of the recipe whose exp/ holds the model.
find_mfcc_config() {
  local place
  for place in "$1" "$1/conf" "$1/../../conf"; do
    if [[ -z $mfcc_config && -f $place/mfcc.conf ]]; then
      mfcc_config=$(cd -P "$place" && pwd)/mfcc.conf
      # The checkout's own conf/ is no Kaldi recipe's, though a model may be put in its exp/.
      if [ "$mfcc_config" -ef "$root/conf/mfcc.conf" ]; then mfcc_config=''; fi
    fi
  done
  [ -n "$mfcc_config" ] || die "the data has no feats.scp, and there is no mfcc.conf in $1 or in" \
    "its recipe's conf/: give --mfcc-config, with the options that the model was trained on"
  require "$mfcc_config"
}

# find_alignments ALI-DIR MODEL-DIR: sets alignments to a table: our ali.ark, or Kaldi's ali.N.gz.
# shellcheck disable=SC2034
find_alignments() {
  local count job file files='' quote="'\\''"
  alignments=ark:$1/ali.ark
  [ ! -f "$1/ali.ark" ] || return 0
  if [[ ! -f $1/ali.1.gz && -f $1/lat.1.gz ]]; then
    die "$1 has lattices, not alignments: make ali.ark with Kaldi's lattice-best-path, or give" \
      "the output of lattice-to-post to the estimator itself"
  fi
  [ -f "$1/ali.1.gz" ] || die "$1/ali.ark is missing, and so is Kaldi's ali.1.gz"
  if [[ -f $1/tree && -f $2/tree ]] && ! cmp -s "$1/tree" "$2/tree"; then
    die "$1 and $2 have different trees: align with $2, or use Kaldi's convert-ali"
  fi
  if [ -f "$1/num_jobs" ]; then
    count=$(tr -cd 0-9 <"$1/num_jobs")
  else
    count=$(find "$1/" -maxdepth 1 -name 'ali.[0-9]*.gz' | grep -c '\.gz$')
  fi
  for ((job = 1; job == 1 || job <= count; job++)); do
    file=$1/ali.$job.gz
    require "$file"
    files+=" '${file//\'/"$quote"}'"
  done
  alignments="ark:gzip -dc$files |"
}

# find_graph MODEL-DIR: unless --graph set it, sets graph to the directory that holds HCLG.fst.
find_graph() {
  local place
  for place in "$1/graph" "$1" "$1"/graph?*; do
    if [[ -z $graph && -f $place/HCLG.fst ]]; then graph=$place; fi
  done
  [ -n "$graph" ] || die "no HCLG.fst under $1: run make_graph.sh, or give --graph"
  graph=$(absolute "$graph")
  require "$graph/HCLG.fst" "$graph/words.txt"
}

# find_model MODEL-DIR DATA: unless --model set it, sets model to final.mdl, or to final.alimdl if
# there is one and nothing adapts the features (neither DATA nor the options in extra).
find_model() {
  local adapts=' --(transform|mllr|ivectors)[= ]'
  if [[ -z $model && -f $1/final.alimdl && ! -f $2/adapted && ! " ${extra[*]} " =~ $adapts ]]; then
    model=final.alimdl
  fi
  [[ $model == /* ]] || model=$1/${model:-final.mdl}
  require "$model"
}

# find_silence MODEL-DIR: unless --silence-phones set it, sets silence_phones to a list like 1:2:3.
find_silence() {
  local place
  for place in "$1/lang" ${graph:+"$graph"} "$1"/graph* "$1"; do
    if [[ -z $silence_phones && -f $place/phones/silence.csl ]]; then
      silence_phones=$(tr -d '[:space:]' <"$place/phones/silence.csl")
    elif [[ -z $silence_phones && -f $place/phones.txt ]]; then
      silence_phones=$(awk 'tolower($1) ~ /^(sil|spn|nsn)(_[beis])?$/ { print $2 + 0 }' \
        "$place/phones.txt" | paste -sd :)
    fi
  done
  [ -n "$silence_phones" ] || die "cannot tell the silence phones of $1: give --silence-phones"
}
