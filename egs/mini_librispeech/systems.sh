# shellcheck shell=bash disable=SC2154,SC2034
# The cepstra, models and graphs of run.sh: Kaldi's triphones, the given model, or our monophones.

# choose_systems: sets kind, and the folders that the later stages read. `model` has deltas, and
# `sat_model` is trained adaptively; a given model is both. Nothing is written yet.
choose_systems() {
  if [ -n "$model" ]; then
    kind=given model=$(absolute "$model")
    require "$model/final.mdl"
    find_graph "$model"
    [[ -z $learners || -n $learner_graph ]] ||
      die "with --model and --learners, give --learner-graph too"
    source_graphs=("$graph" "${learner_graph:+$(absolute "$learner_graph")}")
    sat_model=$model graph=$dir/exp/graph
    sat_graph=$graph open_graph='' lang=$(model_info "$model" lang)
    lang=${lang:-$graph}
    mfcc_config=''
    find_mfcc_config "$model"
    front_end=(--mfcc-config "$mfcc_config")
    if ! has_our_cepstra "$model"; then front_end+=(--kaldi true); fi
  else
    [ -z "$graph$learner_graph" ] || die "--graph and --learner-graph belong to --model"
    model=$dir/exp/deltas sat_model=$dir/exp/sat
    graph=$model/graph sat_graph=$sat_model/graph open_graph=$sat_model/graph_open
    front_end=(--kaldi true --mfcc-config "$dir/conf/mfcc.conf")
    if [[ -n $KALDI_ROOT && $quick == false ]]; then
      kind=triphones lang=$data/lang
    else
      kind=monophones lang=$model/lang
      $quick || warn "KALDI_ROOT is not set and there is no --model, so our monophones are used;" \
        "they make far more errors than the papers' triphones"
    fi
  fi
  learner_graph=$dir/exp/graph_learners
}

make_cepstra() {
  if [ "$kind" != given ]; then
    mkdir -p "$dir/conf"
    echo --use-energy=false >"$dir/conf/mfcc.conf"
  fi
  prepare_features train test test_all ${learners:+learners}
}

train_monophones() {
  local gaussians=3000 mono=() lda=() sat=()
  if $quick; then gaussians=300 mono=(--passes 6) lda=(--passes 1) sat=(--rounds 1); fi
  (echo '<UNK> SPN' && cat "$dir/raw/lexicon.txt") >"$dir/raw/training_lexicon.txt"
  rm -rf "$model" "$sat_model" # an earlier run may have left triphones
  "$steps/train_mono.sh" "${job_options[@]}" --gaussians $gaussians "${mono[@]}" \
    "$data/train" "$dir/raw/training_lexicon.txt" "$model"
  "$steps/train_lda_mllt.sh" "${job_options[@]}" --gaussians $gaussians "${lda[@]}" \
    "$data/train" "$model" "$dir/exp/lda"
  "$steps/train_sat.sh" "${job_options[@]}" "${sat[@]}" "$data/train" "$dir/exp/lda" "$sat_model"
}

train_systems() {
  case $kind in
    triphones) "$recipe/train_triphones.sh" "${job_options[@]}" "$dir" ;;
    monophones) train_monophones ;;
  esac
}

# copy_graph SRC DIR DECODE-CONFIG: a given graph, with the recipe's search.
copy_graph() {
  require "$1/HCLG.fst" "$1/words.txt"
  inherit "$1" "$2" HCLG.fst words.txt phones.txt phones
  cat "$3" >"$2/decode.conf"
}

# make_graphs: the closed task's bigram has the test sentences, and the open task's does not.
make_graphs() {
  local make=("$recipe/make_graph.sh" "${job_options[@]}" "$dir/raw/lexicon.txt")
  if [ "$kind" = given ]; then
    copy_graph "${source_graphs[0]}" "$graph" "$root/conf/decode_librispeech.conf"
    return
  fi
  "${make[@]}" "$dir/raw/closed.txt" "$model" "$graph"
  "${make[@]}" "$dir/raw/closed.txt" "$sat_model" "$sat_graph"
  "${make[@]}" "$dir/raw/train/text" "$sat_model" "$open_graph"
}

# make_learner_graph DATA: its bigram has only the words and the sentences of DATA.
make_learner_graph() {
  local config=$root/conf/decode_learners.conf
  if [ "$kind" = given ]; then
    copy_graph "${source_graphs[1]}" "$learner_graph" "$config"
    return
  fi
  awk 'NR == FNR { for (i = 2; i <= NF; i++) said[$i]; next } $1 in said' \
    "$1/text" "$dir/raw/lexicon.txt" >"$dir/raw/learner_lexicon.txt"
  "$recipe/make_graph.sh" "${job_options[@]}" --decode-config "$config" \
    "$dir/raw/learner_lexicon.txt" "$1/text" "$model" "$learner_graph"
}

# prepare_learners: for WPC-MLLR, the learners whom the native model recognises best.
prepare_learners() {
  make_learner_graph "$data/learners"
  "$recipe/choose_learners.sh" "${job_options[@]}" \
    "$model" "$learner_graph" "$data/learners" "$data/best_learners"
  make_learner_graph "$data/best_learners"
}
