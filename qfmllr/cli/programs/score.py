from dataclasses import dataclass

import numpy as np

from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import INT_VECTOR, TOKENS
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(Settings):
    per_utt: str = setting(
        "", "Write each key's errors, words, insertions, deletions, substitutions.", metavar="FILE"
    )


@program("REFERENCE HYPOTHESES [OUT]", options=Options)
def main(job: Job, reference: str, hypotheses: str, out: str | None, options: Options) -> None:
    """Count word errors between two files of keys and words, and write Kaldi's %WER line.

    An utterance without a hypothesis counts as wholly deleted, so failures never lower the rate.
    """
    import kaldialign

    recognised, totals = job.lookup(f"ark:{hypotheses}", TOKENS), np.zeros(5, int)
    table = options.per_utt and job.write(f"ark,t:{options.per_utt}", INT_VECTOR)
    for key, words in job.read(f"ark:{reference}", TOKENS):
        if (hypothesis := recognised.get(key)) is None:
            job.skip(hypotheses, key, "there is no hypothesis, so its words count as deleted")
        else:
            job.done()
        edits = [len(hypothesis or []), 0, 0]
        if words:
            distance = kaldialign.edit_distance(words, hypothesis or [])
            edits = [distance[kind] for kind in ("ins", "del", "sub")]
        totals += (counts := np.array([sum(edits), len(words), *edits]))
        if table:
            table.write(key, counts)
    job.require_work()
    errors, total, inserted, deleted, substituted = totals
    if not total:
        raise QfmllrError(f"'{reference}' has no words")
    line = f"%WER {100 * errors / total:.2f} [ {errors} / {total}, "
    line += f"{inserted} ins, {deleted} del, {substituted} sub ]\n"
    job.output(out or "-").write(line.encode())
    job.totals(f"Scored {job.num_done} utterances; {job.num_skipped} had no hypothesis.")
