from dataclasses import dataclass

from qfmllr.asr.bigram import kneser_ney_arpa
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import TOKENS, to_bytes
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(Settings):
    exclude: str = setting("", "Leave out every sentence that this text has.", metavar="FILE")


@program("LANG-DIR TEXT ARPA", options=Options)
def main(job: Job, lang: str, text: str, arpa: str, options: Options) -> None:
    """Estimate a Kneser-Ney bigram over the lexicon's words, as an ARPA file.

    Each line of TEXT is a key and its words.
    """
    from qfmllr.io.lang import read_lang

    def read(path: str) -> list[tuple[str, ...]]:
        return [tuple(words) for _, words in job.read(f"ark:{path}", TOKENS)] if path else []

    vocabulary, sentences, barred = (
        read_lang(lang).vocabulary,
        read(text),
        set(read(options.exclude)),
    )
    kept = [sentence for sentence in sentences if sentence not in barred]
    seen = {word for sentence in kept for word in sentence}
    if seen.isdisjoint(vocabulary):
        raise QfmllrError(f"nothing was done: '{text}' leaves no word of '{lang}/lexicon.txt'")
    if unknown := sorted(seen.difference(vocabulary)):
        job.suspect(
            f"'{text}': {len(unknown)} words are not in the lexicon, such as '{unknown[0]}'"
        )
    job.output(arpa).write(to_bytes(kneser_ney_arpa(kept, vocabulary)))
    job.done(len(kept))
    job.totals(f"Used {len(kept)} sentences; excluded {len(sentences) - len(kept)}.")
