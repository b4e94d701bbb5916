"""What kind of audio a file holds, from its first bytes."""

import re

HEAD_BYTES = 1024

_READ_BY_LIBSNDFILE = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|riff\x2e\x91\xcf\x11|fLaC|OggS|NIST_1A|FORM....AIF[FC]"
    rb"|\.snd|caff\x00\x01|Creative Voice File|ID3[\x02-\x04]|"
    rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
    re.DOTALL,
)
# By ffmpeg's name for the container: its name in messages, and how a file starts.
_READ_BY_FFMPEG = {
    "mov": ("MP4, M4A or MOV", rb"....ftyp(?!hei|mif1|msf1|avi[fs]|crx )|\0...(moov|mdat|wide)"),
    "matroska": ("WebM or Matroska", rb"\x1aE\xdf\xa3"),
    "asf": ("WMA or WMV", rb"0&\xb2u"),
    "avi": ("AVI", rb"RIFF....AVI "),
    "flv": ("Flash video", rb"FLV\x01"),
    "mpeg": ("MPEG video", rb"\0\0\x01\xba"),
    "aac": ("AAC", rb"\xff[\xf0\xf1\xf8\xf9]"),
    "ac3": ("AC-3", rb"\x0b\x77"),
    "amr": ("AMR", rb"#!AMR"),
    "wv": ("WavPack", rb"wvpk"),
    "ape": ("Monkey's Audio", rb"MAC .[\x0e\x0f]"),
    "ogg": ("Ogg with Speex, FLAC or video", rb"OggS.{24}(Speex|\x7fFLAC|\x80theora|fishead)"),
    "nistsphere": ("shorten-compressed SPHERE", rb"NIST_1A.*shorten"),
    # It has no header, so it may start inside a packet. Each of those has 188 or 192 bytes.
    "mpegts": ("an MPEG transport stream", rb".{0,191}?(G[\0-\x7f].[\x10-?].{184}(....)?){4}G"),
}
# libsndfile reads only some of the codecs that these may hold.
_WITH_MANY_CODECS = {"wav": b"RIFF", "caf": b"caff", "aiff": b"FORM", "au": b".snd", "w64": b"riff"}


def id3_size(head: bytes) -> int:
    """Bytes in the tag that may come before the frames of MP3 or AAC; it counts in base 128."""
    if not head.startswith(b"ID3"):
        return 0
    return 10 + sum(digit << 7 * place for place, digit in enumerate(reversed(head[6:10])))


def ffmpeg_container(head: bytes) -> str | None:
    """ffmpeg's name for a container that libsndfile cannot read; None for any other file."""
    for container, (_, start) in _READ_BY_FFMPEG.items():
        if re.match(start, head, re.DOTALL):
            return None if container == "mpegts" and _READ_BY_LIBSNDFILE.match(head) else container
    return None


def container_with_many_codecs(head: bytes) -> str | None:
    """ffmpeg's name for it."""
    return next((name for name, start in _WITH_MANY_CODECS.items() if head[:4] == start), None)


def container_name(container: str) -> str:
    return _READ_BY_FFMPEG[container][0]


def holds_audio(path: str) -> bool:
    """Whether a regular file starts as audio or video does."""
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError:
        return False
    return bool(_READ_BY_LIBSNDFILE.match(head) or ffmpeg_container(head))
