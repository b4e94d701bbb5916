"""The folder of --alignment-dir: what Kaldi's align_fmllr.sh leaves, for the scripts after it."""

import gzip
import shutil
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.keys import has_kaldi_order
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.job_split import split_as_kaldi
from qfmllr.io.kaldi.objects import INT_VECTOR, MATRIX
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.methods.transforms import for_offset_features
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.options import AdaptOptions
from qfmllr.workflow.adaptation.output.record import SpeakerRecord
from qfmllr.workflow.system import System
from qfmllr.workflow.system.directory import DirectorySystem

_COPIED = (
    *("final.mdl", "final.alimdl", "final.occs", "tree", "phones.txt"),
    *("final.mat", "full.mat", "splice_opts", "cmvn_opts", "delta_opts"),
)


def check_alignment_dir(
    system: System, spk2utt: Mapping[str, Sequence[str]], options: AdaptOptions
) -> None:
    """An error, before the work, if Kaldi's scripts could not go on from this job's alignments."""
    if not (isinstance(system, DirectorySystem) and Path(system.path, "tree").exists()):
        cause = f"'{system.path}' is not a model directory of Kaldi's, with a tree"
    elif system.pipeline.online:
        cause = f"'{system.path}' has online mean removal, which Kaldi's training scripts lack"
    elif options.passes.cdf or options.passes.per_utterance:
        cause = "Kaldi's training scripts take one transform for each speaker, and no CDF map"
    elif not has_kaldi_order(spk2utt):
        cause = "the utterances do not sort as their speakers do, which Kaldi's scripts refuse"
    elif options.corpus.nj > len(spk2utt):
        cause = f"{option_name('nj')} is more than the {len(spk2utt)} speakers"
    else:
        return
    raise QfmllrError(f"cannot write '{options.corpus.alignment_dir}': {cause}")


def _write_gzipped(path: Path, alignments: Iterable[tuple[str, Array]]) -> None:
    with TableWriter(f"ark:{path}", INT_VECTOR) as table:
        for key, alignment in alignments:
            table.write(key, alignment)
    with open(path, "rb") as plain, gzip.GzipFile(f"{path}.gz", "wb", 1, mtime=0) as packed:
        shutil.copyfileobj(plain, packed)
    path.unlink()


def write_alignment_dir(
    folder: Path,
    results: Path,
    system: System,
    spk2utt: Mapping[str, Sequence[str]],
    records: Sequence[SpeakerRecord],
    num_jobs: int,
) -> None:
    """From the archives in `results`. `records` has each speaker of `spk2utt`, in its order."""
    lang = system.options.lang or recipe.find_lang(system.path)
    for source in (
        Path(lang or system.path, "phones.txt"),
        *(Path(system.path, n) for n in _COPIED),
    ):
        if source.exists():
            shutil.copyfile(source, folder / source.name)
    (folder / "num_jobs").write_text(f"{num_jobs}\n")
    jobs = split_as_kaldi([len(own) for own in spk2utt.values()], num_jobs)
    with (
        TableReader(f"ark:{results}/ali.ark", INT_VECTOR) as alignments,
        TableReader(f"ark:{results}/trans.ark", MATRIX) as transforms,
    ):
        next_alignments, next_transforms = iter(alignments), iter(transforms)
        for job, places in enumerate(jobs, 1):
            own = [records[place] for place in places if records[place].files.written]
            count = sum(len(record.files.written) for record in own)
            _write_gzipped(folder / f"ali.{job}", islice(next_alignments, count))
            with TableWriter(f"ark:{folder}/trans.{job}", MATRIX) as table:
                for record, (key, transform) in zip(own, next_transforms, strict=False):
                    table.write(key, for_offset_features(transform, record.kaldi_offset))
