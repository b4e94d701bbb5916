"""An extractor's directory, as Kaldi's train_ivector_extractor.sh leaves it or Vosk ships it."""

import hashlib
import os
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.adapt.online_ivector.extraction import OnlineExtractor
from qfmllr.adapt.online_ivector.features import FeatureMaker, Normalisation
from qfmllr.adapt.online_ivector.options import OnlineCmvnOptions
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.pipeline import Splicing
from qfmllr.io.files import read_bytes, read_object, read_text, write_object
from qfmllr.io.kaldi.config import read_settings
from qfmllr.io.kaldi.datadir import make_directory, write_lines
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.online_ivector import IvectorModel
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, flags_of, integers

NORMALISED_MARK = "online_cmvn_iextractor"
_SUBFOLDERS = ("ivector", "ivector_extractor")  # Vosk's, and prepare_online_decoding.sh's
_OPTIONAL_FILES = (NORMALISED_MARK, "mfcc.conf")


class Parts(NamedTuple):
    """The files of an extractor, under the names of ivector-extract-online2's options."""

    cmvn_config: str
    splice_config: str
    lda_matrix: str
    global_cmvn_stats: str
    diag_ubm: str
    ivector_extractor: str


def first_file(*paths: Path) -> str:
    """The first that exists, or else an empty name."""
    return next((str(path) for path in paths if os.path.lexists(path)), "")


class Folder:
    """Finds the files of an extractor, or of an earlier stage of its training."""

    def __init__(self, name: str):
        if not os.path.isdir(name):
            raise QfmllrError(f"'{name}' is not a directory; the extractor's directory is needed")
        inner = [Path(name, each) for each in _SUBFOLDERS if Path(name, each).is_dir()]
        self.path = path = inner[0] if inner and not Path(name, "final.ie").exists() else Path(name)
        if (path / "final.ubm").exists() and not (path / "final.mat").exists():
            raise QfmllrError(
                f"'{name}' is for speaker recognition, from Kaldi's sid/ scripts: it has a "
                "full-covariance final.ubm. Only the kind of steps/online/nnet2 is supported"
            )
        self._model = path.absolute().parent if path.absolute().name in _SUBFOLDERS else path
        self.sums_normalised = (path / NORMALISED_MARK).exists()

    def file(self, *names: str) -> str:
        """The file that has one of these names."""
        places = (self.path, self.path / "conf", self._model / "conf")
        if found := first_file(*(place / name for place in places for name in names)):
            return found
        raise QfmllrError(f"'{self.path}' has no {' or '.join(names)}, which an extractor needs")

    def parts(self) -> Parts:
        return Parts(
            ivector_extractor=self.file("final.ie"),
            diag_ubm=self.file("final.dubm"),
            lda_matrix=self.file("final.mat"),
            splice_config=self.file("splice_opts", "splice.conf"),
            cmvn_config=self.file("online_cmvn.conf"),
            global_cmvn_stats=self.file("global_cmvn.stats"),
        )

    @property
    def mfcc_config(self) -> str:
        """The extractor's own, or an empty name."""
        places = (self.path, self._model / "conf", self._model)
        return first_file(*(place / "mfcc.conf" for place in places))

    def read(self) -> OnlineExtractor:
        return read_extractor(self.parts(), self.sums_normalised)

    def read_features(self, normalisation: Normalisation | None = None) -> FeatureMaker:
        """With the folder's own normalisation, unless another is given."""
        normalisation = normalisation or _read_normalisation(
            self.file("online_cmvn.conf"), self.file("global_cmvn.stats")
        )
        splice = self.file("splice_opts", "splice.conf")
        return _read_feature_maker(normalisation, splice, self.file("final.mat"))

    def identity(self) -> str:
        """What Kaldi's get_ivector_id.sh prints. A network works only with its own extractor."""
        if stored := first_file(self.path / "final.ie.id"):
            return read_text(stored).strip()
        return hashlib.md5(read_bytes(self.file("final.ie")), usedforsecurity=False).hexdigest()


def read_cmvn_options(name: str, dim: int) -> OnlineCmvnOptions:
    options: OnlineCmvnOptions = read_settings(name, [OnlineCmvnOptions])[0]
    with located(f"'{name}'"):
        if not set(integers(options.skip_dims, "--skip-dims")) <= set(range(dim)):
            raise QfmllrError(f"--skip-dims must be from 0 to {dim - 1}")
    return options


def _read_normalisation(config: str, stats_name: str) -> Normalisation:
    stats = read_object(stats_name, DOUBLE_MATRIX)
    if not (len(stats) == 2 and stats.size > 2 and np.isfinite(stats).all() and stats[0, -1] > 0):
        raise QfmllrError(f"'{stats_name}' does not hold the statistics of mean normalisation")
    return Normalisation(read_cmvn_options(config, stats.shape[1] - 1), stats)


def _read_feature_maker(normalisation: Normalisation, splice: str, name: str) -> FeatureMaker:
    splicing, matrix = read_settings(splice, [Splicing])[0], read_object(name, MATRIX)
    if not np.isfinite(matrix).all():
        raise QfmllrError(f"'{name}' holds NaN or infinity")
    if matrix.shape[1] - normalisation.dim * splicing.num_frames not in (0, 1):
        raise QfmllrError(
            f"'{name}' has {matrix.shape[1]} columns, which do not fit {normalisation.dim} cepstra "
            f"in each of the {splicing.num_frames} frames of '{splice}'"
        )
    return FeatureMaker(normalisation, splicing, matrix)


def read_ubm(name: str, dim: int | None = None) -> Gmm:
    """`dim` is that of the features which final.mat makes."""
    ubm, transitions = read_object(name, MODEL)
    if transitions:
        raise QfmllrError(f"'{name}' is a recognition model; a single GMM (final.dubm) is needed")
    if dim not in (None, ubm.dim):
        raise QfmllrError(f"'{name}' has dimension {ubm.dim}, but final.mat makes {dim} features")
    return ubm


def require_pair(
    ubm: Gmm, model: IvectorModel, ubm_name: str, name: str, lenient: bool = False
) -> None:
    """With `lenient`, only their sizes are compared, as in Kaldi."""
    if model.means.shape != ubm.means.shape:
        raise QfmllrError(
            f"'{name}' has {model.describe()}, which do not fit the {ubm.num_gaussians} Gaussians "
            f"and {ubm.dim} features of '{ubm_name}'"
        )
    if not (lenient or np.allclose(model.weights, ubm.weights, rtol=0.01, atol=1e-6)):
        raise QfmllrError(
            f"'{name}' was trained with another UBM than '{ubm_name}': their weights differ"
        )


def read_extractor(parts: Parts, sums_normalised: bool, lenient: bool = False) -> OnlineExtractor:
    model = read_object(parts.ivector_extractor, IVECTOR_MODEL)
    normalisation = _read_normalisation(parts.cmvn_config, parts.global_cmvn_stats)
    features = _read_feature_maker(normalisation, parts.splice_config, parts.lda_matrix)
    ubm = read_ubm(parts.diag_ubm, len(features.matrix))
    require_pair(ubm, model, parts.diag_ubm, parts.ivector_extractor, lenient)
    return OnlineExtractor(features, ubm, model, sums_normalised)


def option_words(options: Settings, all_of_them: bool = True) -> list[str]:
    """As a Kaldi configuration file has them; or only those that differ from their defaults."""
    return [
        f"{flags_of(each)[0]}={str(getattr(options, each.name)).lower()}"
        for each in fields(options)  # type: ignore[arg-type]
        if all_of_them or getattr(options, each.name) != each.default
    ]


def write_cmvn_config(path: Path, features: FeatureMaker) -> None:
    words = option_words(features.normalisation.options, all_of_them=False)
    write_lines(str(path), ["# Options of Kaldi's apply-cmvn-online", *words])


def write_feature_maker(folder: Path, features: FeatureMaker) -> None:
    write_cmvn_config(folder / "online_cmvn.conf", features)
    write_lines(f"{folder}/splice_opts", [" ".join(option_words(features.splicing))])
    stats = features.normalisation.global_stats
    write_object(f"{folder}/global_cmvn.stats", DOUBLE_MATRIX, stats, binary=False)
    write_object(f"{folder}/final.mat", MATRIX, features.matrix)


def write_extractor(name: str, extractor: OnlineExtractor, mfcc_config: str = "") -> None:
    """As in Kaldi, the files that this replaces move to a new folder backup.XXX inside."""
    make_directory(name)
    with tempfile.TemporaryDirectory(prefix=".qfmllr-", dir=name) as scratch:
        draft = Path(scratch)
        write_feature_maker(draft, extractor.features)
        write_object(f"{draft}/final.dubm", MODEL, Model(extractor.ubm))
        write_object(f"{draft}/final.ie", IVECTOR_MODEL, extractor.model)
        write_lines(f"{draft}/final.ie.id", [Folder(scratch).identity()])
        if extractor.sums_normalised:
            (draft / NORMALISED_MARK).touch()
        if mfcc_config:
            (draft / "mfcc.conf").write_bytes(read_bytes(mfcc_config))
        new = sorted(os.listdir(draft), key=lambda file: file == "final.ie")  # it comes last
        if old := [file for file in {*new, *_OPTIONAL_FILES} if first_file(Path(name, file))]:
            _back_up(Path(name), old)
        for file in new:
            os.replace(draft / file, Path(name, file))


def _back_up(folder: Path, files: list[str]) -> None:
    backup = folder / f"backup.{os.urandom(3).hex()}"
    backup.mkdir()
    for file in files:
        if (folder / file).is_symlink():  # as Kaldi's final.ie is
            (backup / file).symlink_to(os.path.relpath((folder / file).resolve(), backup.resolve()))
            (folder / file).unlink()
        else:
            (folder / file).rename(backup / file)
    log.warning(
        f"'{folder}' held an extractor's files, which are now in '{backup}'. "
        "A network that was trained with those does not work with the new ones"
    )
