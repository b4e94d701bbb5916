from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.model.methods.transforms import compose
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "A is by utterance and B by speaker.", metavar="RSPEC")
    b_is_affine: bool = setting(False, "B's last column is an offset.")


@program("A B C", Topic.APPLY, options=Options)
def main(job: Job, a: str, b: str, c: str, options: Options) -> None:
    """Compose transforms: C applies B and then A.

    Each is one matrix or a table; C is a table if A or B is.
    """

    def product(first: Array, second: Array, place: str = "") -> Array:
        try:
            result = compose(first, second, options.b_is_affine).astype(np.float32)
            if not job.lenient and not np.isfinite(result).all():
                raise QfmllrError("a transform holds NaN or infinity")
        except QfmllrError as error:
            raise QfmllrError(f"cannot compose '{a}' with '{b}'{place}: {error}") from None
        return result

    if options.utt2spk and not (is_table(a) and is_table(b)):
        raise QfmllrError(f"--utt2spk needs two tables, but got '{a}' and '{b}'")
    if not is_table(a) and not is_table(b):
        job.save(c, MATRIX, product(read_object(a, MATRIX), read_object(b, MATRIX)))
        return
    lead, other = (a, b) if is_table(a) else (b, a)
    if job.lenient:  # Kaldi's program takes --binary only for a single matrix
        job.binary = job.may_be_empty = True
    utt2spk = open_utt2spk(job, options.utt2spk)
    partners = MappedLookup[Array](job, other, MATRIX, utt2spk, allow_nan=job.lenient)
    table, writer = job.read(lead, MATRIX), job.write(c, MATRIX)
    for key, matrix in table:
        if (partner := partners.get(key)) is not None:
            first, second = (matrix, partner) if is_table(a) else (partner, matrix)
            writer.write(key, product(first, second, f", key '{key}'"))
            job.done()
    job.totals(f"Composed {job.num_done} transforms; {job.num_skipped} had errors.")
