# shellcheck shell=bash disable=SC2154
# Finding a step's inputs in directories of models, data and alignments, ours or Kaldi's.

# model_info [options] DIR ITEM: what `qfmllr adapt` would find. An error ends the step.
model_info() { qfmllr model-info --print-args=false "$@"; }

# mfcc_options FILE [PATTERN]: the options of compute-mfcc as FILE leaves them, one on each line.
# PATTERN chooses among their names; without it, all but --channel are printed.
mfcc_options() {
  local options
  options=$(model_info --mfcc-config="$1" "$steps" mfcc-options) || exit 1
  if [ $# -gt 1 ]; then grep -E "^--($2)=" <<<"$options"; else grep -v ^--channel= <<<"$options"; fi
}

# record_front_end DIR KIND: says that the cepstra of DIR are those of kaldi or of compute-mfcc.
record_front_end() { echo "<QfmllrFrontEnd> <Version> 1 <Kind> $2" >"$1/front_end"; }

# has_our_cepstra MODEL-DIR: whether the model was trained on the cepstra of compute-mfcc.
has_our_cepstra() {
  local kind
  [[ -f $1/front_end || -f $1/mfcc.conf ]] || return 1
  kind=$(model_info "$1" front-end) || exit 1
  [ "$kind" = compute-mfcc ]
}

# check_front_end MODEL-DIR DATA: the cepstra must be those that the model knows. A data directory
# has an mfcc.conf if compute-mfcc made them, and a conf/mfcc.conf if they are Kaldi's.
check_front_end() {
  if [ ! -f "$2/mfcc.conf" ]; then
    if [[ -f $2/conf/mfcc.conf && ! -f $2/adapted ]] && has_our_cepstra "$1"; then
      die "$2 has Kaldi's cepstra, but $1 was trained on compute-mfcc's: run make_mfcc.sh"
    fi
  elif ! has_our_cepstra "$1"; then
    die "$2 has compute-mfcc's cepstra, but $1 does not say that it was trained on them;" \
      "a Kaldi model needs those of make_mfcc.sh --kaldi true"
  elif ! cmp -s "$1/mfcc.conf" "$2/mfcc.conf" &&
    [ "$(mfcc_options "$1/mfcc.conf")" != "$(mfcc_options "$2/mfcc.conf")" ]; then
    die "$2 and $1 differ in sample rate or another MFCC option: compare their mfcc.conf"
  fi
}

# inherit_front_end SRC DIR: DIR gets what SRC, a model or data directory, says of its cepstra.
inherit_front_end() {
  local kind config
  kind=$(model_info "$1" front-end)
  inherit "$1" "$2" mfcc.conf
  for config in mfcc.conf pitch.conf; do
    rm -f "$2/conf/$config"
    if [ -f "$1/conf/$config" ]; then inherit "$1/conf" "$2/conf" "$config"; fi
  done
  record_front_end "$2" "$kind"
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
  mfcc_config=$(model_info --mfcc-config="$mfcc_config" "$1" mfcc-config)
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
  if [ -z "$graph" ]; then
    graph=$(model_info "$1" graphs)
    [[ $graph != *$'\n'* ]] || die "$1 has several graphs; give one as --graph: ${graph//$'\n'/, }"
  fi
  [ -n "$graph" ] || die "no HCLG.fst under $1: run make_graph.sh, or give --graph"
  graph=$(absolute "$graph")
  require "$graph/HCLG.fst" "$graph/words.txt"
}

# find_alignment_model MODEL-DIR: sets alignment_model to the model for unadapted features, if any.
find_alignment_model() { alignment_model=$(model_info "$1" alignment-model); }

# find_model MODEL-DIR DATA: unless --model set it, sets model to final.mdl, or to the alignment
# model if there is one and nothing adapts the features (neither DATA nor the options in extra).
find_model() {
  local adapts=' --(transform|mllr|ivectors)[= ]'
  if [[ -z $model && ! -f $2/adapted && ! " ${extra[*]} " =~ $adapts ]]; then
    find_alignment_model "$1"
    model=${alignment_model##*/}
  fi
  [[ $model == /* ]] || model=$1/${model:-final.mdl}
  require "$model"
}

# find_silence MODEL-DIR: unless --silence-phones set it, sets silence_phones to a list like 1:2:3.
find_silence() {
  [ -n "$silence_phones" ] || silence_phones=$(model_info --graph="$graph" "$1" silence-phones)
}
