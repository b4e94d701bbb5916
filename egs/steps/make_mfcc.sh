#!/usr/bin/env bash
# Usage: make_mfcc.sh [options] DATA OUT-DATA
# Copies a data directory (wav.scp, utt2spk, and segments and text if any) and adds static cepstra
# as feats.scp. The copy lists only the utterances that have some. OUT-DATA may be DATA itself, whose
# own tables are then left whole.
#   --mfcc-config FILE  options of compute-mfcc [conf/mfcc.conf]
#   --kaldi BOOL        Kaldi's cepstra, by compute-mfcc-feats; needs --mfcc-config [false]

# shellcheck source=egs/steps/common.sh
. "$(dirname "$0")/common.sh"
mfcc_config='' kaldi=false
parse_options 2 "$@"
data=${args[0]} dir=${args[1]}
program=(compute-mfcc) record=$dir/mfcc.conf kind=compute-mfcc
if $kaldi; then
  [ -n "$mfcc_config" ] || die "--kaldi needs the --mfcc-config that the model was trained with"
  program=(compute-mfcc-feats --config="$root/conf/mfcc_kaldi.conf") record=$dir/conf/mfcc.conf
  kind=kaldi
fi
mfcc_config=$(absolute "${mfcc_config:-$root/conf/mfcc.conf}")
require "$data/wav.scp" "$data/utt2spk" "$mfcc_config"

split_data "$data" "$dir"
cat "$mfcc_config" >"$dir/split/mfcc.conf" # the original may be among the files to be replaced
segments=()
if [ -f "$data/segments" ]; then segments=(--segments="$dir/split/JOB/segments"); fi
warps=()
if [ -f "$data/spk2warp" ]; then
  warps=(--vtln-map="ark:$data/spk2warp" --utt2spk="ark:$data/utt2spk")
elif [ -f "$data/utt2warp" ]; then
  warps=(--vtln-map="ark:$data/utt2warp")
fi
$kaldi || [ ${#warps[@]} -eq 0 ] || die "$data has VTLN warps, which need --kaldi true"
if [[ ! $data -ef $dir || -f $dir/mfcc.1.ark ]]; then
  forget_features # it lists other features, or archives that are about to be replaced
fi
run "$dir/log/mfcc.JOB.log" qfmllr "${program[@]}" --config="$mfcc_config" "${segments[@]}" \
  "${warps[@]}" "scp,p:$dir/split/JOB/wav.scp" "ark,scp:$dir/mfcc.JOB.ark,$dir/split/feats.JOB.scp"
if [ "$data" -ef "$dir" ]; then
  gather "$dir/split/feats.scp"
  cmd='' run "$dir/log/copy.log" qfmllr subset-data --feats="$dir/split/feats.scp" \
    --link-archives "$data" "$dir/split/copy"
  mv "$dir/split/copy/feats.scp" "$dir/feats.scp"
else
  write_data "$data"
fi
rm -f "$dir"/{cmvn.scp,adapted,utt2logdet,utt2num_frames,mfcc.conf,frame_shift} # of other features
mkdir -p "${record%/*}"
mv "$dir/split/mfcc.conf" "$record"
record_front_end "$dir" $kind
mfcc_options "$record" frame-shift | awk -F = '{ print $2 / 1000 }' >"$dir/frame_shift"
rm -r "$dir/split"
say "$dir/feats.scp has $(grep -c . "$dir/feats.scp") utterances"
check_losses "$data" --from-audio --kept="$dir/feats.scp" "$dir"/log/mfcc.*.log
