# shellcheck shell=bash disable=SC2154
# Each paper's experiment in run.sh, and the page of results. egs/papers/README.md explains these
# conditions. A run without --condition is the one on which the paper's claims are judged.

# experiment PAPER MODEL-DIR TRAIN TEST [options...]
experiment() {
  "$root/egs/papers/$1.sh" --nj "$nj" --report false "${@:5}" "$2" "$3" "$4" "$dir/papers"
}

# on_natives PAPER [options...]
on_natives() { experiment "$1" "$model" "$data/train" "$data/test" --graph "$graph" "${@:2}"; }

run_qfmllr() {
  experiment qfmllr "$sat_model" "$data/train" "$data/test" --about test-clean --ranks 1 \
    --iterations 1,6 --graph "$sat_graph" ${open_graph:+--open-graph "$open_graph"}
}

run_gales() { on_natives gales --about test-clean --brief true; }

run_ivector() {
  local so=$dir/speechocean762 size=()
  [ -n "$learners" ] || return 0
  if $quick; then size=(--ivector-dim 4); fi
  experiment ivector "$so/exp/lda" "$so/data/train" "$so/data/test" --about speechocean762 \
    --graph "$so/exp/prompts/graph" --extras false "${size[@]}"
}

run_cdf() {
  local brief=mild,compression,babble,loud-noise
  if $quick; then brief=babble; fi
  on_natives cdf --about "test-clean with a handset model" --handset true --speakers 30
  on_natives cdf --about "test-clean with the 16 kHz model" --condition wideband --speakers 20 \
    --channels noise --brief-channels $brief
}

run_wpc() {
  local settings=(--silence-weight 1 --own-k "auto,1000" --sentences "5,3,1" --components 35)
  if [ ! -f "$model/final.mat" ]; then settings+=(--sphinx-k 100 --sphinx-components "35,25,15"); fi
  if [ -n "$learners" ]; then
    experiment wpc "$model" "$data/train" "$data/best_learners" "${settings[@]}" \
      --about "speechocean762's learners with the native model" --graph "$learner_graph"
  fi
  on_natives wpc "${settings[@]}" --about test-clean --condition natives --speakers 20 --score-every 2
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
    is about as good as the papers'. Each speaker gives the first $seconds seconds of the sentences
    whose words are all in CMUdict (Carnegie Mellon University)."
}

describe_learners() {
  echo "speechocean762 is by Zhang et al. (2021, OpenSLR 101). The learners are the
    $(grep -c . "$data/best_learners/spk2utt") adults of its test half whom the unadapted native model
    recognised best, in five sentences that are not scored. The i-vectors need many training speakers,
    so they have that corpus's own monophones, and all its test speakers."
  [ "$kind" = given ] || echo "Both tasks are closed too."
}

write_page() {
  local command="egs/mini_librispeech/run.sh --corpus CORPUS" text=(--task "$(describe_task)")
  case $kind in
    triphones) command="KALDI_ROOT=KALDI $command" ;;
    given) command+=" --model MODEL" ;;
  esac
  if [ -n "$learners" ]; then
    command+=" --learners SPEECHOCEAN762" text+=(--task "$(describe_learners)")
  else
    text+=(--limit "Without \`--learners\`, the six claims on i-vectors and on learners are missing.")
  fi
  text+=(--task "\`egs/papers/README.md\` has each paper's condition, and the causes that we measured.")
  [ "$seconds" -eq 120 ] || command+=" --seconds $seconds"
  [ "$dev" != true ] || command+=" --dev true"
  [ "$quick" != true ] || command+=" --quick true"
  [ "$papers" = all ] || command+=" --papers $papers"
  [ "$dev" = true ] || text+=(--limit "The settings were chosen on development speakers, but an earlier
    trial had seen the test speakers of both corpora. The handset condition was added after that trial
    had shown CDF matching to do harm with the 16 kHz model.")
  python3 "$root/egs/papers/report.py" "$dir/papers" --title "The papers' claims on Mini LibriSpeech" \
    --command "$command" --times "$dir/times.txt" --examples "$dir/examples/results.tsv" \
    "${text[@]}" ${remark:+"--limit=$remark"}
  say "wrote $dir/papers/RESULTS.md"
}

# run_papers: a stage for each of --papers, and then the page and results.tsv.
run_papers() {
  local name rows chosen=${papers/#all/$all_papers}
  rows=$(sed 1d "$dir/examples/results.tsv")
  if [ "$papers" != none ]; then
    for name in ${chosen//,/ }; do
      if at_stage "${stage_of[$name]}"; then "run_$name"; fi
    done
    write_page
    rows+=$'\n'$(sed '1d; s|^|papers/|' "$dir/papers/results.tsv")
  fi
  write_results <<<"$rows"
}
