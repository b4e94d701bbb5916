"""A corpus as a Kaldi data directory, in the form that validate_data_dir.sh accepts."""

import shlex
from collections.abc import Mapping

from qfmllr.io.audio.formats import shown_location
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.inputs import split_offset
from qfmllr.io.kaldi.datadir import BY_RECORDING, DataDir


def _one_channel(location: str, channel: int) -> str:
    """An entry of wav.scp that gives one channel of another entry."""
    name = shown_location(location)
    if location.endswith("|"):
        source = f"{location} sox -t wav -"
    elif split_offset(location)[1]:
        source = f"wav-copy {shlex.quote(location)} - | sox -t wav -"
    else:
        source = f"sox {shlex.quote(f'./{name}' if name.startswith('-') else name)}"
    return f"{source} -D -t wav -b 16 -e signed - remix {channel + 1} |"


def _add_segments(
    tables: dict[str, dict[str, str]], corpus: Corpus, seconds: Mapping[str, float]
) -> None:
    """Kaldi's scripts take no channel and no end of -1, so a channel becomes a recording."""
    lines = tables["segments"] = dict(tables.get("segments", {}))
    channels: dict[str, tuple[str, int]] = {}  # by new recording: the old one, and its channel
    for key, length in seconds.items():
        segment = corpus.segments[key]
        recording, end = segment.recording, segment.end
        if segment.fault or (key in lines and end > 0 and len(lines[key].split()) == 3):
            continue
        if end < 0:
            end = corpus.duration(recording) or segment.start + length
        if segment.channel >= 0:
            recording += f"-channel{segment.channel}"
            while recording in corpus.locations:
                recording += "_"
            channels[recording] = segment.recording, segment.channel
        lines[key] = f"{recording} {segment.start:.6f} {end:.6f}"
    whole = {each.recording for each in corpus.segments.values() if each.channel < 0}
    divided = {old for old, _ in channels.values()} - whole
    for name in tables.keys() & BY_RECORDING:
        table = tables[name]
        copies = {new: table[old] for new, (old, _) in channels.items() if old in table}
        tables[name] = {key: own for key, own in table.items() if key not in divided} | copies
    for new, (_, channel) in channels.items():
        tables["wav.scp"][new] = _one_channel(tables["wav.scp"][new], channel)


def as_data_dir(
    corpus: Corpus, seconds: Mapping[str, float], commands: Mapping[str, str]
) -> DataDir:
    """The utterances in `seconds`, without their text.

    `seconds` has their lengths, which serve where a recording's own is not known. `commands`
    replace the files that Kaldi cannot read itself, by recording.
    """
    tables = {name: table for name, table in corpus.stored.tables.items() if name != "text"}
    if corpus.locations:
        tables["wav.scp"] = {**corpus.locations, **commands}
    if corpus.has_segments:
        _add_segments(tables, corpus, seconds)
    warps = {key: str(each.warp) for key, each in corpus.segments.items() if each.warp is not None}
    if warps and "spk2warp" not in tables:
        tables["utt2warp"] = warps
    return DataDir(corpus.spk2utt, tables, corpus.stored.notes).only(seconds)
