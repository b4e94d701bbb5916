from qfmllr.cli.program import program
from qfmllr.tables.job import Job


@program("LEXICON LANG-DIR")
def main(job: Job, lexicon_file: str, lang: str) -> None:
    """Number a lexicon's phones and words, as a language directory.

    Each line of LEXICON is a word and its phones. The phone SIL is silence, and may come between
    any words. If there is a word <UNK> or <unk>, it stands for unknown words in transcripts.
    """
    from qfmllr.asr.langdir import read_lexicon, write_lang

    write_lang(lang, lexicon := read_lexicon(lexicon_file))
    job.totals(f"Wrote {len(lexicon.vocabulary)} words and {len(lexicon.phones) - 1} phones.")
