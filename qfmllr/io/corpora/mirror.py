"""Names for files of results that mirror the recordings' own folders and names."""

import os
from collections import Counter
from pathlib import Path

from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.results.folders import file_name


def _places(corpus: Corpus) -> dict[str, Path]:
    """Relative paths. Absolute ones count from the deepest folder that holds them all."""
    places = dict(corpus.places)
    if not places:
        for key, location in corpus.locations.items():
            if os.path.isfile(location):
                places[key] = Path(os.path.abspath(location))
    # One root for all, as //server/share has a root of its own.
    if outside := {key: Path("/", *p.parts[1:]) for key, p in places.items() if p.is_absolute()}:
        top = os.path.commonpath([path.parent for path in outside.values()])
        places |= {key: path.relative_to(top) for key, path in outside.items()}
    return {key: path for key, path in places.items() if path.name and ".." not in path.parts}


def mirrored_names(corpus: Corpus, recordings: list[str], suffix: str) -> dict[str, Path]:
    """By recording: its path below AUDIO, with `suffix` for its own.

    Namesakes such as a.wav and a.flac keep their own suffix too. A recording that is no file, or
    whose name is still not its own, is named by its key.
    """
    places = _places(corpus)
    names = {
        key: places[key].with_suffix(suffix) if key in places else Path(file_name(key, suffix))
        for key in recordings
    }

    def namesakes() -> list[str]:
        uses = Counter(str(name).casefold() for name in names.values())  # as macOS compares them
        return [key for key, name in names.items() if uses[str(name).casefold()] > 1]

    for key in namesakes():
        if key in places:
            names[key] = Path(f"{places[key]}{suffix}")
    for key in namesakes():
        names[key] = names[key].with_name(file_name(key, suffix))
    return names
