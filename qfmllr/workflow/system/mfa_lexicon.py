"""The transcript graphs of a Montreal Forced Aligner model, from its dictionary or the user's."""

import os
import re
from typing import NamedTuple

from qfmllr import log
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.tree import parse_tree
from qfmllr.io.language.lexicon import LexiconFile
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.mfa.metadata import Metadata, default_dictionary, number_phones
from qfmllr.model.transitions import TransitionModel
from qfmllr.settings import option_name

# MFA splits these into words or morphemes with a tokenizer, and its dictionaries list the parts.
_UNSPACED_LANGUAGES = ("chinese", "mandarin", "cantonese", "japanese", "korean", "thai")
_PLAIN_NAME = re.compile(r"\w[\w.-]*")  # not a path with folders, nor a pipe


class MfaLexicon(NamedTuple):
    graphs: TranscriptGraphs
    source: str
    silence_phones: list[int]


def _mention_tokenizer(files: MfaFiles, meta: Metadata) -> None:
    language = meta.get("language", "unknown").lower()
    if language in _UNSPACED_LANGUAGES or "tokenizer.fst" in files:
        log.warning(
            f"'{files.path}' needs a tokenizer, which qfmllr does not have; give it text with "
            "spaces between the dictionary's words"
        )


def _dictionary_names(files: MfaFiles) -> str:
    return ", ".join(os.path.basename(name).removesuffix(".dict") for name in files.dictionaries())


def _bundled_dictionary(files: MfaFiles, meta: Metadata) -> str:
    if name := default_dictionary(files, meta):
        return name
    if names := files.dictionaries():
        raise QfmllrError(
            f"'{files.path}' has {len(names)} dictionaries and prefers none; give one of their "
            f"names as {option_name('lexicon')}: {_dictionary_names(files)}"
        )
    trained_with = meta.section("dictionaries").get("default", "")
    raise QfmllrError(
        f"the MFA model '{files.path}' holds no dictionary; give the one from its page as "
        + option_name("lexicon")
        + (f" (it was trained with {trained_with})" if trained_with else "")
    )


def _phones_of_dictionary(
    meta: Metadata, path: str, data: bytes | None, count: int
) -> dict[str, int]:
    """A model that names no phones has those of the dictionary that it was trained with."""
    used = {phone for entry in LexiconFile(path, data=data) for phone in entry.phones}
    if not (table := number_phones(meta, used, count)):
        raise QfmllrError(
            f"'{meta.source}' does not name its phones, and the {len(used)} of '{path}' cannot "
            f"make its {count}; it needs a dictionary with just the phones that it was trained with"
        )
    return table


def open_mfa_lexicon(
    model: str,
    meta: Metadata,
    transitions: TransitionModel,
    phones: dict[str, int] | None,
    lexicon: str,
    lang: str,
) -> MfaLexicon:
    """From `lang` or `lexicon` if one is given, and else from the model's own dictionary.

    `lexicon` is a file, or the name of one of the model's dictionaries, such as english_uk_mfa.
    """
    if lexicon.lower().endswith((".yaml", ".yml")):
        raise QfmllrError(
            f"'{lexicon}' is MFA's YAML of dictionaries by speaker, which qfmllr does not read; "
            f"give one dictionary as {option_name('lexicon')}, and run once for each dictionary"
        )
    with MfaFiles(model) as files:
        _mention_tokenizer(files, meta)
        data = None
        name = f"dictionary/{lexicon}.dict" if lexicon or lang else _bundled_dictionary(files, meta)
        if name in files and not os.path.exists(lexicon):
            lexicon, data = files.location(name), files.read_bytes(name)
        elif (
            _PLAIN_NAME.fullmatch(lexicon) and files.dictionaries() and not os.path.exists(lexicon)
        ):
            raise QfmllrError(
                f"{option_name('lexicon')} is '{lexicon}', which is no file, nor a dictionary of "
                f"'{files.path}'; that has {_dictionary_names(files)}"
            )
        tree = parse_tree(files.read_bytes("tree"), files.location("tree"))
    if lang:
        graphs = TranscriptGraphs.from_lang(transitions, tree, lang, phones)
    else:
        phones = phones or _phones_of_dictionary(meta, lexicon, data, len(transitions.topology))
        options = meta.lexicon_options()
        graphs = TranscriptGraphs.from_lexicon(
            transitions, tree, lexicon, phones, options, data=data
        )
    silences = meta.silences
    numbers = [n for n, name in graphs.phone_names.items() if name.split("_")[0] in silences]
    return MfaLexicon(graphs, lang or lexicon, numbers)
