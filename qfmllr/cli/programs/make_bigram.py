from dataclasses import dataclass

from qfmllr.asr.decoding.kneser_ney import kneser_ney
from qfmllr.asr.words import WordMatcher, WordTally
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.lang import read_vocabulary
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.language.arpa import format_arpa
from qfmllr.io.language.word_lines import WordLines
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.sentences import read_sentences, spelling

_KEYS = {"auto": None, "true": True, "false": False}


@dataclass(frozen=True)
class Options(Settings):
    exclude: str = setting("", "Leave out every sentence that this text has.", metavar="FILE")
    keys: str = setting("auto", "Whether each line of TEXT starts with a key.", choices=(*_KEYS,))


@program("LANG-DIR TEXT ARPA", Topic.TRAIN, options=Options)
def main(job: Job, lang: str, text: str, arpa: str, options: Options) -> None:
    """Estimate a Kneser-Ney bigram over the lexicon's words, as an ARPA file.

    LANG-DIR is Kaldi's data/lang, or what make-lang writes.
    Each line of TEXT is a sentence, after a key unless most lines start with a word of the lexicon.
    Words are found in the lexicon as align finds them, whatever their case and punctuation.
    """
    vocabulary = read_vocabulary(lang)
    matcher = WordMatcher(WordLines("\n".join(vocabulary)), set(vocabulary).__contains__)
    sentences = read_sentences(text, matcher, _KEYS[options.keys])
    barred = set(map(spelling, read_sentences(options.exclude, matcher) if options.exclude else []))
    kept = [sentence for sentence in sentences if spelling(sentence) not in barred]

    tally = WordTally()
    for sentence in kept:
        tally.add(sentence)
    if tally.total == (unknown := tally.unknown.total()):
        raise QfmllrError(
            f"nothing was done: '{text}' has no usable word of the lexicon in '{lang}'"
        )
    if unknown:
        commonest = ", ".join(f"'{word}' ({count})" for word, count in tally.unknown.most_common(5))
        job.suspect(
            f"'{text}': {unknown} of {tally.total} words are not in the lexicon, so their pairs "
            f"are left out; the commonest: {commonest}"
        )
    bigram = kneser_ney(map(spelling, kept), vocabulary, order=2)
    job.output(arpa).write(to_bytes(format_arpa(bigram)))
    job.done(len(kept))
    job.totals(
        *tally.notes(), f"Used {len(kept)} sentences; excluded {len(sentences) - len(kept)}."
    )
