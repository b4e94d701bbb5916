# shellcheck shell=sh disable=SC2154
# The body of every launcher: it runs Kaldi's program if that would be faster, or is the only one
# that can do the job, and else ours. `qfmllr kaldi-path` puts the qf_ settings before it.
# The prefix keeps our variables apart from those that the caller exports.

# Sets qf_kaldi to the program of this name further along PATH that is not a launcher, or to nothing.
find_kaldi() {
  qf_rest=:$PATH:
  qf_rest=${qf_rest#*":${0%/*}:"}
  while [ -n "$qf_rest" ]; do
    qf_kaldi=${qf_rest%%:*}/$qf_name qf_rest=${qf_rest#*:}
    if [ "$qf_kaldi" != "/$qf_name" ] && [ -f "$qf_kaldi" ] && [ -x "$qf_kaldi" ]; then
      is_launcher 2>/dev/null <"$qf_kaldi" || return 0
    fi
  done
  qf_kaldi=
}

is_launcher() {
  read -r qf_line && [ "$qf_line" = '#!/bin/sh' ] && read -r qf_line &&
    case $qf_line in '# qfmllr'* | 'exec '*qfmllr.cli.main*) ;; *) false ;; esac
}

# has_few_frames RSPECIFIER: true if the files that it names show the job to be small.
# An utterance of unknown length counts as 300 frames, and a frame in an archive as 160 bytes.
has_few_frames() (
  set -f
  IFS=' 	|'
  qf_found=false
  for qf_word in $1; do
    qf_file=${qf_word#*:}
    case $qf_word in
      *cmvn.scp | *trans.scp) continue ;;
      *.scp | scp*:*)
        [ -f "$qf_file" ] || continue
        qf_lengths=${qf_file%feats.scp}utt2num_frames
        if [ -f "$qf_lengths" ]; then qf_file=$qf_lengths qf_each=0; else qf_each=300; fi
        awk -v each="$qf_each" -v least="$qf_least_frames" \
          '(frames += each ? each : $2) >= least { exit 1 }' <"$qf_file" || return 1
        qf_found=true
        ;;
      ark*:*)
        if [ "$qf_word" = "$1" ] && [ -f "$qf_file" ]; then
          [ "$(($(wc -c <"$qf_file") / 160))" -lt "$qf_least_frames" ] || return 1
          qf_found=true
        fi
        ;;
    esac
  done
  $qf_found
)

kaldi_is_better() {
  qf_count=0 qf_feats=
  [ -x "$qf_python" ] || return 0
  for qf_word; do
    case $qf_word in
      --help | -h) return 1 ;;
      --*)
        case " --verbose --print-args $qf_options " in
          *" ${qf_word%%=*} "* | *" $qf_word "*) ;;
          *) if $qf_has_own_options; then return 1; else return 0; fi ;;
        esac
        ;;
      *)
        qf_count=$((qf_count + 1))
        [ "$qf_count" != "$qf_feats_argument" ] || qf_feats=$qf_word
        ;;
    esac
  done
  case " $qf_counts " in *" $qf_count "*) ;; *) return 0 ;; esac
  [ -z "$qf_least_frames" ] || suits_kaldis_decoder "$@" || has_few_frames "$qf_feats"
}

# Scoring every pdf pays only if the search needs many, which a transcript's graph does not.
suits_kaldis_decoder() {
  [ "$qf_name" = gmm-latgen-faster ] || return 1
  command -v latgen-faster-mapped >/dev/null || return 0
  while [ "${1#--}" != "$1" ]; do shift; done
  case $2 in ark[,:]* | scp[,:]* | -) return 0 ;; esac
  [ -f "$2" ] && [ "$(($(wc -c <"$2")))" -lt 50000 ]
}

find_kaldi
if [ -n "$qf_kaldi" ] && kaldi_is_better "$@"; then exec "$qf_kaldi" "$@"; fi
QFMLLR_KALDI_PROGRAM=$qf_kaldi exec "$qf_python" -I -S -c "$qf_code" "$@"
