# shellcheck shell=bash disable=SC2154
# Each paper's experiment in run.sh, and the page of results. egs/papers/README.md explains these
# conditions. A run without --condition is the one on which the paper's claims are judged.

# experiment PAPER MODEL-DIR GRAPH TEST ABOUT [options...]
experiment() {
  "$root/egs/papers/$1.sh" "${job_options[@]}" --report false --graph "$3" --about "$5" "${@:6}" \
    "$2" "$data/train" "$data/$4" "$dir/papers"
}

run_qfmllr() {
  local options=(${open_graph:+--open-graph "$open_graph"})
  if $quick; then options+=(--spreads 0.5); fi
  experiment qfmllr "$sat_model" "$sat_graph" test test-clean "${options[@]}"
}

run_gales() {
  local options=()
  if $quick; then options=(--rounds 1); fi
  experiment gales "$model" "$graph" test test-clean "${options[@]}"
}

run_ivector() {
  local options=(--responses "$responses" --dim-step 14)
  if $quick; then options+=(--ivector-dim 4); fi
  experiment ivector "$sat_model" "$sat_graph" test_all "test-clean in mixed rooms" "${options[@]}"
}

run_cdf() {
  experiment cdf "$model" "$graph" test_all "test-clean on measured phones" \
    --responses "$responses" --handset true --speakers 30
}

run_wpc() {
  local options=()
  if $quick; then options=(--sentences "5,1"); fi
  if [ -n "$learners" ]; then
    experiment wpc "$model" "$learner_graph" best_learners "speechocean762's learners" "${options[@]}"
  fi
  experiment wpc "$model" "$graph" test test-clean --condition natives --sentences 5
}

# forget_papers: their results were of systems that have just been replaced.
forget_papers() {
  record_time "$dir/times.txt"
  rm -f "$dir/papers"/*/systems.txt
}

describe_task() {
  local models="our monophones, which make far more errors than the papers' triphones"
  if [ "$kind" = given ]; then
    echo "The model and its language model were given by \`--model\`."
    return
  elif [ "$kind" = triphones ]; then
    models="triphones that Kaldi's scripts trained"
  fi
  echo "The native models are $models. They never heard a test speaker. **The task is closed**:
    the bigram is made from the sentences of train-clean-5 and of test-clean, so that the first pass
    is about as good as the papers'. The test has the sentences whose words are all in CMUdict
    (Carnegie Mellon University): all of them for i-vectors and CDF matching, and otherwise each
    speaker's first $seconds seconds. The measured phones are from the Aachen Impulse Response
    database (RWTH Aachen University, OpenSLR 20)."
}

describe_learners() {
  echo "speechocean762 is by Zhang et al. (2021, OpenSLR 101). The learners are the
    $(grep -c . "$data/best_learners/spk2utt") adults of its test half whom the unadapted native model
    recognised best, in five sentences that are not scored."
  [ "$kind" = given ] || echo "Their task is closed too."
}

write_page() {
  local command="egs/mini_librispeech/run.sh --corpus CORPUS --responses AIR" text=(--task "$(describe_task)")
  case $kind in
    triphones) command="KALDI_ROOT=KALDI $command" ;;
    given) command+=" --model MODEL" ;;
  esac
  if [ -n "$learners" ]; then
    command+=" --learners SPEECHOCEAN762" text+=(--task "$(describe_learners)")
  else
    text+=(--limit "Without \`--learners\`, the three claims on learners are missing.")
  fi
  text+=(--task "\`egs/papers/README.md\` has each paper's condition, and the causes that we measured.")
  [ "$seconds" -eq 120 ] || command+=" --seconds $seconds"
  [ "$dev" != true ] || command+=" --dev true"
  [ "$quick" != true ] || command+=" --quick true"
  [ "$papers" = all ] || command+=" --papers $papers"
  [ "$dev" = true ] || text+=(--limit "The settings were chosen on development speakers, and the
    conditions and rules were fixed before this run. But earlier trials had seen the test speakers of
    both corpora, also under conditions like those of the i-vectors and of CDF matching.")
  python3 "$root/egs/papers/report.py" "$dir/papers" --title "The papers' claims on Mini LibriSpeech" \
    --command "$command" --times "$dir/times.txt" \
    "${text[@]}" ${remark:+"--limit=$remark"}
  say "wrote $dir/papers/RESULTS.md"
}

# run_papers: a stage for each of --papers, and then the page and results.tsv.
run_papers() {
  local name chosen=${papers/#all/$all_papers}
  if [ "$papers" = none ]; then
    write_results </dev/null
    return
  fi
  for name in ${chosen//,/ }; do
    if at_stage "${stage_of[$name]}"; then "run_$name"; fi
  done
  write_page
  sed '1d; s|^|papers/|' "$dir/papers/results.tsv" | write_results
}
