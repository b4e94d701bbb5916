# shellcheck shell=bash disable=SC2154
# The parts of a pass of Viterbi training, for a step that has set data and dir.

# start_from MODEL: $dir becomes a copy of the system $src (and of $graph, if set), with MODEL as 0.mdl.
start_from() {
  inherit "$src" "$dir" lang graph tree phones.txt cmvn_opts delta_opts splice_opts final.mat
  inherit_front_end "$src" "$dir"
  if [ -n "$graph" ]; then inherit "$graph" "$dir/graph" HCLG.fst words.txt phones.txt phones; fi
  rm -f "$dir/final.mdl" "$dir/final.alimdl"
  cat "$1" >"$dir/0.mdl"
}

# cache_feats TRANSFORMS: the model's features, adapted unless that is empty, as $dir/cache/feats.scp.
cache_feats() {
  local adapt=() out="ark,scp:$dir/cache/feats.JOB.ark,$dir/cache/feats.JOB.scp"
  mkdir -p "$dir/cache"
  split_data "$data" "$dir"
  model_feats "$dir" "$data" "$dir/split/JOB"
  if [ -n "$1" ]; then
    adapt=(ark:- '|' qfmllr apply-transform --utt2spk="ark:$dir/split/JOB/utt2spk" "$1" ark:-)
  fi
  run "$dir/log/feats.JOB.log" "${feats[@]:0:${#feats[@]}-1}" "${adapt[@]}" "$out"
  gather "$dir/cache/feats.scp"
}

# realign PASS MODEL [options of align...]: writes $dir/ali.ark and $dir/loglikes.txt.
realign() {
  local lang=$dir/lang
  [ -f "$lang/lexicon.txt" ] || lang=$dir/graph
  run "$dir/log/align.$1.JOB.log" qfmllr align --loglikes="$dir/loglikes.JOB.txt" "${@:3}" \
    "$2" "$lang" "ark:$dir/cache/feats.JOB.ark" "$data/text" "ark:$dir/ali.JOB.ark"
  gather "$dir/ali.ark"
  gather "$dir/loglikes.txt"
}

# reestimate PASS MODEL [options of train-gmm...]: writes $dir/PASS.mdl.
reestimate() {
  run "$dir/log/train.$1.log" qfmllr train-gmm "${@:3}" "$2" "scp:$dir/cache/feats.scp" \
    "ark:$dir/ali.ark" "$dir/$1.mdl"
}

# check_training_losses PASS: what that pass did not align, the model was not trained on.
check_training_losses() {
  check_losses "$data" --kept="$dir/loglikes.txt" "$dir"/log/feats.*.log "$dir/log/align.$1".*.log
}

# finish PASS: that pass's model becomes final.mdl.
finish() {
  cp "$dir/$1.mdl" "$dir/final.mdl"
  rm -r "$dir/cache" "$dir/split"
  say "wrote $dir/final.mdl: $(grep -ao '[0-9]* Gaussians.*' "$dir/log/train.$1.log" | tail -n 1)"
  check_training_losses "$1"
}
