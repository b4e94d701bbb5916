"""The tiers of ELAN's .eaf files.

They are read as plain XML, since pympi refuses one that names no schema, as scripts write them.
"""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.io.corpora.tiers import SourceTier
from qfmllr.io.files import read_document


def _origin(root: ElementTree.Element, recording: Path) -> float:
    """The milliseconds of the recording that come before ELAN's time 0."""
    for media in root.iter("MEDIA_DESCRIPTOR"):
        if unquote(media.get("MEDIA_URL", "")).rpartition("/")[2] == recording.name:
            return float(media.get("TIME_ORIGIN", 0))
    return 0.0


def _tiers(root: ElementTree.Element, origin: float) -> Iterator[SourceTier]:
    seconds = {
        slot.attrib["TIME_SLOT_ID"]: (origin + float(slot.attrib["TIME_VALUE"])) / 1000
        for slot in root.iterfind("TIME_ORDER/TIME_SLOT[@TIME_VALUE]")
    }
    by_id = {each.attrib["ANNOTATION_ID"]: each for each in root.iterfind("TIER/ANNOTATION/*")}
    parent_of = {tier.attrib["TIER_ID"]: tier.get("PARENT_REF") for tier in root.iter("TIER")}
    for tier in root.iter("TIER"):
        name, parents = tier.attrib["TIER_ID"], list[str]()
        while (parent := parent_of.get([name, *parents][-1])) and parent not in parents:
            parents.append(parent)
        # The parts of an annotation may have no times of their own. They are joined again.
        texts: dict[tuple[float, float], list[str]] = {}
        start, words = 0.0, list[str]()
        for annotation in tier.iterfind("ANNOTATION/*"):
            words += annotation.findtext("ANNOTATION_VALUE", "").split()
            for _ in parents:
                annotation = by_id.get(annotation.get("ANNOTATION_REF", ""), annotation)
            start = seconds.get(annotation.attrib["TIME_SLOT_REF1"], start)
            if (end := seconds.get(annotation.attrib["TIME_SLOT_REF2"])) is not None:
                texts.setdefault((start, end), []).extend(words)
                words = []
        if words and not parents:
            raise ValueError(f"the tier '{name}' ends with no time")
        intervals = sorted(Interval(*span, " ".join(own)) for span, own in texts.items() if own)
        yield SourceTier(name, intervals, tier.get("PARTICIPANT", "").strip(), parents)


def read_elan(path: Path, recording: Path) -> list[SourceTier]:
    try:
        root = ElementTree.fromstring(read_document(path).lstrip())
        if root.tag != "ANNOTATION_DOCUMENT":
            raise ValueError(f"it starts with <{root.tag}>")
        return list(_tiers(root, _origin(root, recording)))
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        cause = f"an element lacks {error}" if isinstance(error, KeyError) else error
        raise QfmllrError(f"'{path}' is not a whole ELAN file: {cause}") from None
