from dataclasses import dataclass
from itertools import chain

import numpy as np

from qfmllr import log
from qfmllr.asr.wer import WordErrors, differ_much, spelling_differences, word_errors
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import INT_VECTOR, TOKEN
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.transcripts import (
    Transcripts,
    read_transcripts,
    require_comparable,
    respell_keys,
)


@dataclass(frozen=True)
class Options(Settings):
    normalize: bool = setting(False, "Ignore case, punctuation and sentence marks.")
    encoding: str = setting(
        "", "The encoding of a file that is not UTF-8, such as latin-1.", metavar="NAME"
    )
    per_utt: str = setting(
        "", "Write each key's errors, words, insertions, deletions, substitutions.", metavar="FILE"
    )
    per_spk: str = setting("", "Write the same for each speaker of --utt2spk.", metavar="FILE")
    utt2spk: str = setting("", "Count the errors of each speaker too.", metavar="RSPEC")


def _write(job: Job, path: str, counts: dict[str, WordErrors]) -> None:
    table = job.write(f"ark,t:{path}", INT_VECTOR)
    for key, own in counts.items():
        row = [own.errors, own.words, own.insertions, own.deletions, own.substitutions]
        table.write(key, np.array(row))


def _by_speaker(job: Job, utt2spk: str, counts: dict[str, WordErrors]) -> dict[str, WordErrors]:
    speakers = dict(job.read(utt2spk if is_table(utt2spk) else f"ark:{utt2spk}", TOKEN))
    keys = respell_keys(speakers, counts)
    totals: dict[str, WordErrors] = {}
    for key, spelling in keys.items():
        speaker = speakers[spelling]
        totals[speaker] = totals.get(speaker, WordErrors()) + counts[key]
    if absent := [key for key in counts if key not in keys]:
        job.suspect(
            f"'{utt2spk}' lacks {len(absent)} utterances, such as '{absent[0]}'; "
            "their errors are in the total, but in no speaker's"
        )
    return totals


def _warn_of_spelling(said: Transcripts, heard: Transcripts, total: WordErrors) -> None:
    differences = spelling_differences(chain(*said.values()), chain(*heard.values()))
    if not differences:
        return
    counts = (word_errors(words, heard.get(key, []), True) for key, words in said.items())
    normalized = sum(counts, WordErrors())
    if differ_much(total, normalized):
        causes = " and ".join(f"{kind} ('{word}')" for kind, word in differences.items())
        log.warning(
            f"the files differ in {causes}: with --normalize the word error rate is "
            f"{normalized.rate:.2f}, not {total.rate:.2f}"
        )


@program("REFERENCE HYPOTHESES [OUT]", Topic.RECOGNISE, options=Options)
def main(job: Job, reference: str, hypotheses: str, out: str | None, options: Options) -> None:
    """Count word errors between two files of keys and words, and write Kaldi's %WER line.

    An utterance without a hypothesis counts as wholly deleted, so failures never lower the rate.
    Hypotheses without a reference are counted apart. Canonically equal Unicode is equal.
    """
    if options.per_spk and not options.utt2spk:
        raise QfmllrError("--per-spk needs --utt2spk")
    said = read_transcripts(job, reference, options.encoding)
    recognised = read_transcripts(job, hypotheses, options.encoding)
    require_comparable({reference: said, hypotheses: recognised}, as_letters=options.normalize)
    keys = respell_keys(recognised, said)
    heard = {key: recognised.pop(spelling) for key, spelling in keys.items()}

    counts = {}
    for key, words in said.items():
        if key in heard:
            job.done()
        else:
            job.skip(hypotheses, key, "there is no hypothesis, so its words count as deleted")
        counts[key] = word_errors(words, heard.get(key, []), options.normalize)
    job.require_work()
    total = sum(counts.values(), WordErrors())
    if not total.words:
        raise QfmllrError(f"'{reference}' has no words")
    if recognised:
        job.suspect(
            f"'{hypotheses}': {len(recognised)} hypotheses have no reference and are not scored, "
            f"such as '{next(iter(recognised))}'"
        )
    if total.errors and not options.normalize:
        _warn_of_spelling(said, heard, total)

    if options.per_utt:
        _write(job, options.per_utt, counts)
    if options.utt2spk:
        speakers = _by_speaker(job, options.utt2spk, counts)
        job.totals(*(f"For speaker {speaker}, {own}" for speaker, own in speakers.items()))
        if options.per_spk:
            _write(job, options.per_spk, speakers)
    job.output(out or "-").write(f"{total}\n".encode())
    job.totals(
        f"Scored {job.num_done} utterances; {job.num_skipped} had no hypothesis; "
        f"{len(recognised)} hypotheses had no reference."
    )
