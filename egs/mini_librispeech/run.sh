#!/usr/bin/env bash
# Usage: run.sh [options]
# The five papers under their own conditions, on Mini LibriSpeech and LibriSpeech's test-clean
# (Panayotov et al. 2015, OpenSLR 31 and 12). If KALDI_ROOT is set, Kaldi's scripts train triphones.
# Without it or --model, our monophones are used. egs/papers/README.md says how to get Kaldi.
#   --corpus DIR  holds train-clean-5/ and test-clean/ [downloaded into the output directory]
#   --url URL     where to download them from, in the place of OpenSLR's resources
#   --learners DIR  speechocean762 (OpenSLR 101), for the claims on learners and on i-vectors
#   --dir DIR     for all output, results.tsv included [exp/mini_librispeech]
#   --model DIR   a trained model with its graph, Kaldi's or ours, for all the native experiments
#   --graph DIR, --learner-graph DIR  that model's graphs for test-clean and for speechocean762
#   --seconds N   test on each speaker's first N seconds [120]
#   --dev true    test on a fifth of the training speakers, and train on the rest
#   --papers LIST  whose experiments follow: all, none, or some of qfmllr,gales,ivector,cdf,wpc [all]
#   --quick true  small monophones and few rows, to check that everything runs
#   --remark TEXT  a sentence for the limits in papers/RESULTS.md, such as on the machine

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/../steps/common.sh"
corpus='' url='' learners='' dir=exp/mini_librispeech model='' graph='' learner_graph=''
seconds=120 dev=false papers=all quick=false remark=''
parse_options 0 "$@"
dir=$(absolute "$dir") recipe=$root/egs/mini_librispeech
data=$dir/data
# shellcheck source=egs/papers/corpus.sh
. "$root/egs/papers/corpus.sh"
# shellcheck source=egs/mini_librispeech/systems.sh
. "$recipe/systems.sh"
# shellcheck source=egs/mini_librispeech/papers.sh
. "$recipe/papers.sh"
check_papers
[ "$seconds" -ge 1 ] || die "--seconds must be at least 1"
[[ $papers != ivector || -n $learners ]] || die "the i-vectors need --learners DIR"
ensure_environment
choose_systems # sets model and graph, among others

if at_stage 0; then
  if [ -z "$corpus" ]; then
    "$recipe/download.sh" --url "$url" "$dir/corpus"
    corpus=$dir/corpus/LibriSpeech
  fi
  python3 "$recipe/prepare.py" --seconds "$seconds" --dev $dev \
    ${learners:+"--speechocean762=$(absolute "$learners")"} "$(absolute "$corpus")" "$dir/raw"
fi
if at_stage 1; then make_cepstra; fi
if at_stage 2; then train_systems; fi
if at_stage 3; then make_graphs; fi
if at_stage 4 && [ -n "$learners" ]; then prepare_learners; fi

# Stage 5 is the example to copy: the baseline and one row of each paper, by the small programs.
# `run LOG COMMAND...` is Kaldi's `$cmd LOG COMMAND...`. Each system is a folder in $out.
out=$dir/examples log=$dir/examples/log
test=$out/test adapt=$out/adapt

# decode SYSTEM FEATS [options of decode...]: recognises the test sentences, and counts the errors.
decode() {
  mkdir -p "$out/$1"
  run "$log/decode_$1.log" qfmllr decode --config="$graph/decode.conf" --num-threads="$nj" "${@:3}" \
    "$mdl" "$graph" "$2" "$out/$1/hyp.txt" "ark:$out/$1/ali.ark"
  run "$log/score_$1.log" qfmllr score --per-utt="$out/$1/errors.txt" "$test/text" "$out/$1/hyp.txt"
}

if at_stage 5; then
  say "running the examples in $out"
  find_alignment_model "$model"
  find_silence "$model"
  mdl=${alignment_model:-$model/final.mdl}

  # Ten sentences of 20 speakers, as the model's features. Five are for supervised adaptation.
  run "$log/subset.log" qfmllr subset-data --num-speakers=20 --per-speaker=10 "$data/test" "$out/all"
  run "$log/feats.log" qfmllr model-feats --utt2spk="ark:$out/all/utt2spk" \
    "$model" "scp:$out/all/feats.scp" "ark,scp:$out/feats.ark,$out/feats.scp"
  run "$log/adapt.log" qfmllr subset-data --feats="$out/feats.scp" --per-speaker=5 "$out/all" "$adapt"
  run "$log/test.log" qfmllr subset-data --feats="$out/feats.scp" --per-speaker=5 --exclude \
    "$out/all" "$test"
  test_feats=scp:$test/feats.scp first_pass=ark:$out/baseline/ali.ark
  spk2utt=--spk2utt=ark:$test/spk2utt utt2spk=--utt2spk=ark:$test/utt2spk

  decode baseline "$test_feats"

  # Quick fMLLR: a transform of the features for each speaker, from the first pass.
  run "$log/qfmllr.log" qfmllr est-qfmllr --prior-count=0 "$spk2utt" --post-type=ali \
    --silence-phones="$silence_phones" --silence-weight=0.01 \
    "$mdl" "$test_feats" "$first_pass" "ark:$out/qfmllr.ark"
  decode qfmllr "$test_feats" "$utt2spk" --transform="ark:$out/qfmllr.ark"

  # Gales: a block-diagonal transform of the means. After LDA there are no blocks, so it is full.
  if [ -f "$model/final.mat" ]; then form=full; else form=block; fi
  run "$log/mllr.log" qfmllr est-mllr --update-type=$form --min-count=500 "$spk2utt" --post-type=ali \
    "$mdl" "$test_feats" "$first_pass" "ark:$out/mllr.ark"
  decode mllr "$test_feats" "$utt2spk" --mllr="ark:$out/mllr.ark"

  # WPC-MLLR: from five other sentences, aligned to their transcripts.
  run "$log/align.log" qfmllr align "$mdl" "$lang" "scp:$adapt/feats.scp" "$adapt/text" "ark:$adapt/ali.ark"
  run "$log/wpc.log" qfmllr est-mllr --method=wpc --wpc-k=auto --spk2utt="ark:$adapt/spk2utt" \
    --post-type=ali "$mdl" "scp:$adapt/feats.scp" "ark:$adapt/ali.ark" "ark:$out/wpc.ark"
  decode wpc "$test_feats" "$utt2spk" --mllr="ark:$out/wpc.ark"

  # I-vectors: a basis from the training set, and then a vector for each test sentence alone.
  run "$log/train_feats.log" qfmllr model-feats --utt2spk="ark:$data/train/utt2spk" \
    "$model" "scp:$data/train/feats.scp" "ark:$out/train_feats.ark"
  run "$log/train_align.log" qfmllr align --num-threads="$nj" \
    "$mdl" "$lang" "ark:$out/train_feats.ark" "$data/train/text" "ark:$out/train_ali.ark"
  run "$log/train_ivector.log" qfmllr train-ivector --ivector-dim=8 --post-type=ali --num-threads="$nj" \
    "$mdl" "ark:$out/train_feats.ark" "ark:$out/train_ali.ark" "$out/final.ie"
  rm "$out/train_feats.ark"
  run "$log/ivector.log" qfmllr extract-ivector --post-type=ali \
    "$mdl" "$out/final.ie" "$test_feats" "$first_pass" "ark:$out/ivectors.ark"
  decode ivector "$test_feats" --ivector-extractor="$out/final.ie" --ivectors="ark:$out/ivectors.ark"

  # CDF matching: the test sentences in steady noise, and their cepstra matched to the training set's.
  mkdir -p "$out/noisy"
  run "$log/noise.log" qfmllr simulate-speakerphone --snr=15 --rt60=0 --compression=1 --low-freq=0 \
    --high-freq=0 "scp:$test/wav.scp" "$out/noisy/wav" "scp:$out/noisy/wav.scp"
  cp "$test/utt2spk" "$out/noisy"
  "$steps/make_mfcc.sh" "${job_options[@]}" "${front_end[@]}" "$out/noisy" "$out/noisy"
  cepstra=scp:$out/noisy/feats.scp
  run "$log/noisy_feats.log" qfmllr model-feats "$utt2spk" "$model" "$cepstra" "ark:$out/noisy.ark"
  decode noise "ark:$out/noisy.ark"
  run "$log/cdf.log" qfmllr est-cdf --utt2spk="ark:$data/train/utt2spk" "scp:$data/train/feats.scp" "$out/cdf"
  run "$log/map.log" qfmllr est-cdf-map --strength=1 "$spk2utt" \
    "$out/cdf" "$cepstra" "ark:$out/maps.ark"
  run "$log/match.log" qfmllr apply-cdf-map "$utt2spk" "ark:$out/maps.ark" "$cepstra" "ark:$out/mapped.ark"
  run "$log/matched_feats.log" qfmllr model-feats "$utt2spk" "$model" "ark:$out/mapped.ark" "ark:$out/matched.ark"
  decode noise-cdf "ark:$out/matched.ark"

  rows=$(
    for row in none:baseline qfmllr:qfmllr gales:mllr wpc:wpc ivector:ivector none:noise cdf:noise-cdf; do
      result "${row%:*}" "${row#*:}" "$out/${row#*:}" || exit
    done
  )
  dir=$out write_results <<<"$rows"
  forget_papers
fi

run_papers # stages 8 to 12, and the report
cat "$dir/results.tsv"
