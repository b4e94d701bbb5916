"""Files of i-vector training: the extractor, a checkpoint, and one state's accumulators."""

import numpy as np

from qfmllr import kernels
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.inputs import MAX_BYTES
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices, Iteration, StateSums, Totals
from qfmllr.settings import option_name

STATS_TOKEN = "<EigenvoiceStats>"
MAX_DIM = 2000  # of the subspace


def check_storable(gmm: Gmm, ivector_dim: int) -> None:
    """Refuse, before any training, a basis whose file could not be read back."""
    most = min(MAX_DIM, MAX_BYTES // (4 * gmm.num_gaussians * gmm.dim))
    if ivector_dim > most:
        raise QfmllrError(
            f"{option_name('ivector_dim')} is {ivector_dim}, but the limit for this model is {most}"
        )


def state_key(state: int) -> str:
    """A state's key in a table of statistics. The keys sort as the states do."""
    return f"{state:06d}"


def state_of(table: str, key: str) -> int:
    if not (key.isascii() and key.isdigit() and len(key) < 10 and key == state_key(int(key))):
        raise QfmllrError(
            f"'{table}', key '{key}': expected the number of a state, as acc-stats --type=ivector "
            "writes it"
        )
    return int(key)


def history_table(extractor: Eigenvoices) -> bytes:
    """Each iteration's figures, with tabs between them, under a heading."""
    rows = [b"%d\t%d\t%.6f\t%.6f\n" % (n, *step) for n, step in enumerate(extractor.history, 1)]
    return b"".join([b"iteration\tdim\tloglike\tgain\n", *rows])


def _open(source: Decoder, token: str, kind: str) -> None:
    found = source.token()
    if found == "<IvectorExtractor>":
        raise FormatError(
            "this extractor is Kaldi's kind, for extract-online-ivector and extract-ivector; "
            "here the eigenvoices of train-ivector are needed"
        )
    if found != token:
        if not source.source.peek(1) and token.startswith(found):
            raise source.source.truncated()
        raise FormatError(
            f"expected {kind}, found {found[:40]!r}; check the order of the arguments"
        )
    source.version(1)


def _read_extractor(source: Decoder) -> Eigenvoices:
    _open(source, "<Eigenvoices>", "the eigenvoices of train-ivector")
    source.expect("<StateSizes>")
    sizes = source.index_vector()
    source.expect("<History>")
    history = source.matrix(np.float64)
    source.expect("<Basis>")
    rows = source.matrix()
    source.expect("</Eigenvoices>")
    gaussians = int(sizes.sum(dtype=np.int64))
    if not (rows.size and len(sizes) and sizes.min() > 0) or len(rows) % gaussians:
        raise FormatError(f"a basis of {len(rows)} rows does not fit {gaussians} Gaussians")
    if rows.shape[1] > MAX_DIM:
        raise FormatError(f"the basis has {rows.shape[1]} dimensions, over the limit of {MAX_DIM}")
    if history.size and not (history.shape[1] == 3 and np.isfinite(history).all()):
        raise FormatError("the extractor's history is corrupt")
    if not kernels.bounded(rows, 1e18):
        raise FormatError("the basis holds NaN or infinity")
    steps = tuple(Iteration(int(dim), *figures) for dim, *figures in history.tolist())
    return Eigenvoices(rows.reshape(gaussians, -1, rows.shape[1]), sizes, steps)


def _write_extractor(out: Encoder, extractor: Eigenvoices) -> None:
    out.token("<Eigenvoices>")
    out.version(1)
    out.token("<StateSizes>")
    out.index_vector(extractor.sizes)
    out.token("<History>")
    out.matrix(np.array(extractor.history), np.float64)
    out.token("<Basis>")
    out.matrix(extractor.basis.reshape(-1, extractor.dim))
    out.token("</Eigenvoices>")
    out.newline()


def _read_checkpoint(source: Decoder) -> tuple[str, Eigenvoices]:
    _open(source, "<EigenvoiceCheckpoint>", "a checkpoint of train-ivector")
    source.expect("<Run>")
    return source.token(), _read_extractor(source)


def _write_checkpoint(out: Encoder, checkpoint: tuple[str, Eigenvoices]) -> None:
    out.token("<EigenvoiceCheckpoint>")
    out.version(1)
    out.token("<Run>", checkpoint[0])
    _write_extractor(out, checkpoint[1])


def _read_sums(source: Decoder) -> StateSums:
    _open(source, STATS_TOKEN, "statistics of acc-stats --type=ivector")
    source.expect("<Checksum>")
    checksum = source.integer()
    source.expect("<Totals>")
    totals = source.vector(np.float64)
    source.expect("<Gaussians>")
    members = source.index_vector()
    source.expect("<Left>")
    left = source.matrix(np.float64)
    source.expect("<Right>")
    right = source.matrix(np.float64)
    source.expect("</EigenvoiceStats>")
    ascending = (np.diff(members, prepend=-1) > 0).all()
    if not (ascending and len(totals) == 4 and len(members) == len(left) == len(right)):
        raise FormatError("the parts of the statistics do not fit together")
    if not np.isfinite(totals.sum() + left.sum() + right.sum()):
        raise FormatError("the statistics hold NaN or infinity")
    if len(members) and totals[1] <= 0:
        raise FormatError("the statistics have Gaussians but no frames")
    return StateSums(checksum, Totals(*totals.tolist()), members, left, right)


def _write_sums(out: Encoder, sums: StateSums) -> None:
    out.token(STATS_TOKEN)
    out.version(1)
    out.token("<Checksum>")
    out.integer(sums.checksum)
    out.token("<Totals>")
    out.vector(np.array(sums.totals), np.float64)
    out.token("<Gaussians>")
    out.index_vector(sums.members)
    out.token("<Left>")
    out.matrix(sums.left, np.float64)
    out.token("<Right>")
    out.matrix(sums.right, np.float64)
    out.token("</EigenvoiceStats>")
    out.newline()


EIGENVOICES = Codec("eigenvoices", _read_extractor, _write_extractor)
CHECKPOINT = Codec("checkpoints", _read_checkpoint, _write_checkpoint)  # (run's digest, extractor)
STATE_SUMS = Codec("i-vector statistics", _read_sums, _write_sums)
