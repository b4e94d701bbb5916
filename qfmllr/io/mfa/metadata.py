"""The metadata of a Montreal Forced Aligner model, and the numbers of its phones."""

import re
import reprlib
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.lang import parse_symbols
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.text import decode_text
from qfmllr.model.lexicon import LexiconOptions

T = TypeVar("T")

MAX_METADATA_BYTES = 1 << 20

_POSITIONS = ("_B", "_E", "_I", "_S")
_SHORT_PAUSE = "sp"  # a third silence, which version 2 dropped
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    dict: "a table",
}


class Section:
    """A table of the metadata. A value must have its default's type, and null counts as absent."""

    def __init__(self, source: str, values: Mapping[str, Any]):
        self.source, self._values = source, values

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def get(self, name: str, default: T) -> T:
        if name not in self:
            return default
        value = self._values[name]
        kind: Any = type(default)
        if type(value) in (int, float) and abs(value) < 2**31:
            is_flag = kind is bool and value in (0, 1)
            if kind is float or is_flag or (kind is int and value == int(value)):
                return kind(value)
        elif type(value) is kind and kind not in (int, float):
            return value
        raise QfmllrError(
            f"'{self.source}': {name} is {reprlib.repr(value)}; it must be {_KINDS[kind]}"
        )

    def section(self, name: str) -> "Section":
        return Section(self.source, self.get(name, {}))


class Metadata(Section):
    """meta.json or meta.yaml. The oldest models have neither, which gives an empty one."""

    def __init__(self, source: str, values: Mapping[str, Any]):
        if values.get("features") == "mfcc+deltas":  # all that version 1 says
            values = {**values, "features": {}}
        super().__init__(source, values)
        self.is_empty = not values
        self.features = self.section("features")
        unstated = "2" if source.endswith(".json") else "0.9"
        numbers = re.findall(r"[0-9]{1,6}", str(values.get("version") or unstated))
        self.version = tuple(map(int, numbers[:3]))
        if (architecture := self.get("architecture", "gmm-hmm")) != "gmm-hmm":
            raise QfmllrError(f"'{source}' describes a model of type '{architecture}', not gmm-hmm")

    @property
    def phones(self) -> list[str]:
        """Those of speech, without word positions."""
        phones = self._values.get("phones") or []
        if not isinstance(phones, list | set) or not all(type(p) in (str, int) for p in phones):
            raise QfmllrError(f"'{self.source}': phones must be a list of names")
        return [str(phone) for phone in phones]

    @property
    def silences(self) -> set[str]:
        names = {self.get("optional_silence_phone", "sil"), self.get("oov_phone", "spn")}
        if "other_noise_phone" in self or _SHORT_PAUSE not in self.phones:
            names.add(self.get("other_noise_phone", _SHORT_PAUSE))
        return names

    def lexicon_options(self) -> LexiconOptions:
        with located(f"'{self.source}'"):
            return LexiconOptions.of_mfa(self._values)


def _parse_json(text: str, source: str) -> Any:
    import json

    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise QfmllrError(f"'{source}' is not JSON: {error}") from None


def _parse_yaml(text: str, source: str) -> Any:
    """Plain data only. Aliases are refused too, for a few lines of them can fill the memory."""
    import yaml

    try:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader)):
            raise ValueError("it has an alias")
        return yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())[:200]
        raise QfmllrError(f"'{source}' is not plain YAML: {cause}") from None


def read_metadata(files: MfaFiles) -> Metadata:
    for name, parse in (("meta.json", _parse_json), ("meta.yaml", _parse_yaml)):
        if name in files:
            data, source = files.read_bytes(name), files.location(name)
            if len(data) > MAX_METADATA_BYTES:
                raise QfmllrError(f"'{source}' is over the limit of 1 MiB for metadata")
            if not isinstance(values := parse(decode_text(data, source), source), dict):
                raise QfmllrError(f"'{source}' must hold a table of settings")
            return Metadata(source, values)
    return Metadata(files.path, {})


def _numbered(silences: set[str], phones: Collection[str], positions: bool) -> dict[str, int]:
    names = ["<eps>"]
    for silence in sorted(silences):
        names += [silence + suffix for suffix in (("", *_POSITIONS) if positions else ("",))]
    for phone in sorted(set(phones) - silences):
        names += [phone + suffix for suffix in (_POSITIONS if positions else ("",))]
    return {name: number for number, name in enumerate(names)}


def number_phones(meta: Metadata, phones: Collection[str], count: int) -> dict[str, int] | None:
    """The table that MFA makes of these phones, if it can have as many as the model's `count`.

    Silences come first, and each group is sorted. The count shows, more surely than the metadata,
    whether phones have word positions and whether the short pause is among the silences.
    """
    choices = [meta.silences - {_SHORT_PAUSE}, meta.silences | {_SHORT_PAUSE}]
    if not meta.source.endswith(".json"):
        choices.reverse()
    for silences in choices:
        for positions in (True, False):
            if len(table := _numbered(silences, phones, positions)) == 1 + count:
                return table
    return None


def read_phones(files: MfaFiles, meta: Metadata, count: int) -> dict[str, int] | None:
    """The numbers of a model's `count` phones. None if it does not name them."""
    if mapping := meta.get("phone_mapping", dict[str, int]()):
        section = meta.section("phone_mapping")
        return {str(phone): section.get(phone, 0) for phone in mapping}
    if "phones.txt" in files:
        return parse_symbols(files.read_bytes("phones.txt"), files.location("phones.txt"))
    if not meta.phones:
        return None
    if not (table := number_phones(meta, meta.phones, count)):
        raise QfmllrError(
            f"'{meta.source}' lists {len(meta.phones)} phones, which with silences and word "
            f"positions cannot make the {count} of final.mdl"
        )
    return table


def default_dictionary(files: MfaFiles, meta: Metadata) -> str | None:
    """Of those that come with the model, the only one, or the one that the metadata prefers."""
    names = files.dictionaries()
    preferred = meta.section("dictionaries").get("default", "")
    if (exact := f"dictionary/{preferred}.dict") in names:
        return exact
    if len(names) > 1:
        names = [name for name in names if name.startswith(f"dictionary/{preferred}")]
    return names[0] if len(names) == 1 else None
