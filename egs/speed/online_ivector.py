"""Times Kaldi's online i-vector scripts, those scripts with kaldi-path --all, and our commands.

    KALDI_ROOT=... python egs/speed/online_ivector.py TRAIN TEST

TRAIN and TEST are parts of LibriSpeech, such as train-clean-5 and test-clean.
It also compares the trained extractors, and shows how our commands scale. The scripts have the
options of Mini LibriSpeech's run_ivector_common.sh, and every stage gets all of TRAIN.
"""

import argparse
import os
import resource
import shlex
import shutil
from pathlib import Path

import numpy as np
from scripts import shell, use_programs, work_in
from timing import measure, processor, table

import qfmllr

MFCC = "--use-energy=false --num-mel-bins=40 --num-ceps=40 --low-freq=20 --high-freq=-400"
SCRIPTS = "steps/online/nnet2"
KALDI_TRAINING = (
    f"{SCRIPTS}/get_pca_transform.sh --splice-opts '--left-context=3 --right-context=3' "
    "--max-utts 10000 --subsample 2 data/train OUT/pca; "
    f"{SCRIPTS}/train_diag_ubm.sh --nj 1 --num-threads 1 --num-frames 700000 data/train 512 "
    f"OUT/pca OUT/ubm; {SCRIPTS}/train_ivector_extractor.sh --nj 1 --num-threads 1 "
    "--num-processes 1 data/train OUT/ubm OUT/extractor"
)
KALDI_EXTRACTION = (
    f"{SCRIPTS}/extract_ivectors_online.sh --nj 1 data/test exp/kaldi/extractor OUT/ivectors"
)
TRAINING = "qfmllr train-online-ivector data/train OUT/extractor"
EXTRACTION = "qfmllr extract-online-ivector exp/kaldi/extractor data/test OUT/ivectors"
AVX2 = "QFMLLR_KERNELS=avx2 OPENBLAS_CORETYPE=Haswell "


def prepare(name: str, corpus: Path) -> None:
    """Data directories as Kaldi's recipe makes them, with a chapter for a speaker.

    NAME_x10 lists the speech ten times.
    """
    if (data := Path("data", name)).with_name(f"{name}_x10").exists():
        return
    data.mkdir(parents=True, exist_ok=True)
    files = sorted(corpus.rglob("*.flac"), key=lambda path: path.stem)
    (data / "wav.scp").write_text("".join(f"{path.stem} {path}\n" for path in files))
    speakers = (f"{path.stem} {path.stem.rpartition('-')[0]}\n" for path in files)
    (data / "utt2spk").write_text("".join(speakers))
    shell(
        f"utils/utt2spk_to_spk2utt.pl {data}/utt2spk >{data}/spk2utt; "
        f"qfmllr compute-mfcc-feats {MFCC} scp:{data}/wav.scp ark:- | copy-feats --compress "
        f"--write-num-frames=ark,t:{data}/utt2num_frames ark:- "
        f"ark,scp:{data}/feats.ark,{data}/feats.scp; steps/compute_cmvn_stats.sh {data}; "
        f"mkdir {data}_x10; for n in {{0..9}}; do "
        f'sed "s/^/$n/" {data}/feats.scp >>{data}_x10/feats.scp; '
        f'sed "s/^/$n/; s/ / $n/" {data}/utt2spk >>{data}_x10/utt2spk; done'
    )


def timed(command: str, out: str, cores: str) -> tuple[float, float, float]:
    """Seconds on the clock, CPU seconds, and the largest process's megabytes."""
    line = f"exec 2>>log/{out}.log >&2; . ./path.sh; " + command.replace("OUT", f"exp/{out}")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = measure(["taskset", "-c", cores, "bash", "-ec", line], Path())
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return cost.seconds, sum(after[:2]) - sum(before[:2]), cost.megabytes


def ubm_likelihood(extractor: str) -> float:
    """Per frame of TEST. All the variants estimate the same PCA, so their figures compare."""
    shell(
        f"apply-cmvn-online --spk2utt=ark:data/test/spk2utt {extractor}/global_cmvn.stats "
        f"scp:data/test/feats.scp ark:- | splice-feats $(cat {extractor}/splice_opts) ark:- ark:- "
        "| subsample-feats --n=5 ark:- ark:- | "
        f"transform-feats {extractor}/final.mat ark:- ark:ubm.ark"
    )
    feats = np.concatenate([frames for _, frames in qfmllr.read_table("ark:ubm.ark")])
    ubm = qfmllr.read_model(f"{extractor}/final.dubm").gmm
    return float(ubm.log_likelihoods(feats).mean(dtype=np.float64))


def equal_error_rate(extractor: str) -> float:
    """Between TEST's readers, by the cosine of each utterance's last i-vector on its own."""
    extract = qfmllr.OnlineIvectorExtractor(extractor).extract
    last = {key: extract(feats)[-1] for key, feats in qfmllr.read_table("scp:data/test/feats.scp")}
    vectors = np.array([vector / np.linalg.norm(vector) for vector in last.values()])
    readers = np.unique([key.partition("-")[0] for key in last], return_inverse=True)[1]
    pairs = np.triu_indices(len(last), 1)
    same = (readers[:, None] == readers)[pairs][np.argsort((vectors @ vectors.T)[pairs])]
    missed, accepted = np.cumsum(same) / same.sum(), 1 - np.cumsum(~same) / np.sum(~same)
    return float(100 * missed[np.argmax(missed >= accepted)])


def have_same_bytes(first: str, second: str) -> bool:
    names = ("extractor/final.ie", "extractor/final.dubm", "ivectors/ivector_online.ark")
    return all(
        Path("exp", first, name).read_bytes() == Path("exp", second, name).read_bytes()
        for name in names
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--dir", type=Path, default=Path("exp/online_ivector_speed"))
    parser.add_argument("--prepare-only", action="store_true", help="only make the features")
    options = parser.parse_args()
    corpora = {"train": options.train.absolute(), "test": options.test.absolute()}
    work_in(options.dir)
    scripts = shlex.quote(os.environ["KALDI_ROOT"] + "/egs/wsj/s5")
    use_programs("kaldi")
    shell(f"ln -sfn {scripts}/{{steps,utils}} .; mkdir -p conf; touch conf/online_cmvn.conf")
    for name, corpus in corpora.items():
        prepare(name, corpus)
    if options.prepare_only:
        return

    cores = sorted(os.sched_getaffinity(0))[-2:]
    one, two = str(cores[-1]), ",".join(map(str, cores))
    ten_times = [each.replace(" OUT", "_x10 OUT") for each in (TRAINING, EXTRACTION)]
    variants = {
        "kaldi": ("Kaldi's scripts", KALDI_TRAINING, KALDI_EXTRACTION, one),
        "ours": ("Our commands", TRAINING, EXTRACTION, one),
        "avx2": ("The same, held to AVX2", AVX2 + TRAINING, AVX2 + EXTRACTION, one),
        "two": ("Our commands on two cores", TRAINING, EXTRACTION, two),
        "all": ("Kaldi's scripts with `kaldi-path --all`", KALDI_TRAINING, KALDI_EXTRACTION, one),
        "ten": ("Our commands on ten times the speech", *ten_times, one),
    }
    shutil.rmtree("exp", ignore_errors=True)
    rows = []
    for name, (title, *commands, own_cores) in variants.items():
        use_programs("all" if name == "all" else "kaldi")
        costs = [timed(command, name, own_cores) for command in commands]
        rows.append([title, *("{:.1f} ({:.1f}), {:.0f} MB".format(*cost) for cost in costs)])
        print(*rows[-1], sep="\t", flush=True)
    print(f"\n{processor()}. Seconds on the clock (of CPU time), and the largest process.\n")
    print(table(["", "Training", "Extraction"], rows))
    print(f"One core and two give the same bytes: {have_same_bytes('ours', 'two')}\n")

    use_programs("kaldi")
    rows = []
    for name in ("kaldi", "ours", "all"):
        folder = f"exp/{name}/extractor"
        figures = f"{ubm_likelihood(folder):.3f}", f"{equal_error_rate(folder):.2f}"
        rows.append([variants[name][0], *figures])
    print(table(["Trained by", "The UBM's log-likelihood", "Equal error rate, %"], rows))


if __name__ == "__main__":
    main()
