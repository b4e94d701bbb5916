from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.lang import write_lang
from qfmllr.io.language.lexicon import read_lexicon
from qfmllr.tables.job import Job


@program("LEXICON LANG-DIR", Topic.TRAIN)
def main(job: Job, lexicon_file: str, lang: str) -> None:
    """Number a lexicon's phones and words, as a language directory.

    Each line of LEXICON is a word, up to four probabilities, and phones, as in Kaldi's lexicons,
    CMUdict and MFA's dictionaries. The phone SIL or sil is silence, and may come between any words.
    If there is a word <UNK> or <unk>, it stands for unknown words in transcripts.
    """
    write_lang(lang, lexicon := read_lexicon(lexicon_file))
    job.totals(f"Wrote {len(lexicon.vocabulary)} words and {len(lexicon.phones) - 1} phones.")
