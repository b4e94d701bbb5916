"""Video, AAC and whatever else libsndfile cannot read whole, through ffmpeg if it is on PATH.

Times are those that a player shows. So where a video's sound starts late, or has a gap in its
timestamps, silence is put in.
"""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.audio.sound import BLOCK_BYTES, Sound
from qfmllr.io.audio.wav import parse_header

_WITH_DEFAULT_TRACK = ("mov", "matroska")  # ffmpeg takes that one, if it is told no other
_WITH_TIMESTAMPS = (*_WITH_DEFAULT_TRACK, "asf", "avi", "flv")
_BROADCASTS = ("mpegts", "mpeg")  # ffmpeg starts their clock with the sound, not with the picture
_WITH_BROKEN_PACKETS = (*_BROADCASTS, "mp3", "ogg")  # at a cut or a joint, which does no harm
_FOLLOW_TIMESTAMPS = "aresample=async=1:first_pts=0"

_STDIN = "/dev/stdin"
_LOG_OPTIONS = ("-nostdin", "-hide_banner", "-nostats", "-v", "level+info")
_COMPLAINT = re.compile(r"\[(?:error|fatal)\] (.{1,200})|\[warning\] (Packet corrupt)")
_UNREAD_PART = re.compile(r"New audio stream|Changing stream parameters|or replace stream")
_NEW_FORMAT = re.compile(r"frame changed from|audio parameters changed")
_DURATION = re.compile(r"^\[info\]   Duration: (\d+):(\d+):([\d.]+)", re.MULTILINE)
_START = re.compile(r"^\[info\]   Duration: .*, start: (-?[\d.]+)", re.MULTILINE)
_FIRST_PACKET = re.compile(r"#tb 0: (\d+)/(\d+)$.*^0, *-?\d+, *(-?\d+),", re.MULTILINE | re.DOTALL)


def _input_options(container: str, path: str) -> list[str]:
    """ffmpeg is told the container, so it never takes a file for a playlist that names others."""
    track = ["-vn", "-sn", "-dn"] if container in _WITH_DEFAULT_TRACK else ["-map", "0:a:0"]
    options = ["-protocol_whitelist", "file", "-f", container]
    if container == "mpegts":
        options += ["-merge_pmt_versions", "1"]  # a track goes on where its number changes
    return [*options, "-i", f"file:{path}", *track]


def _output_options(filters: list[str]) -> list[str]:
    options = ["-af", ",".join(filters)] if filters else []
    return [*options, "-map_metadata", "-1", "-c:a", "pcm_s16le", "-f", "wav", "-"]


def _sound_delay(program: str, descriptor: int, container: str) -> float:
    """Seconds from a file's first timestamp to that of its sound."""
    command = [program, *_LOG_OPTIONS, "-copyts", *_input_options(container, _STDIN)]
    command += ["-c:a", "copy", "-frames:a", "1", "-f", "framecrc", "-"]
    done = subprocess.run(
        command, stdin=descriptor, capture_output=True, text=True, errors="replace", check=False
    )
    os.lseek(descriptor, 0, os.SEEK_SET)
    start, packet = _START.search(done.stderr), _FIRST_PACKET.search(done.stdout)
    if not (start and packet):
        return 0.0
    return max(0.0, int(packet[3]) * int(packet[1]) / int(packet[2]) - float(start[1]))


def _clock_filters(program: str, descriptor: int, container: str) -> list[str]:
    if container in _BROADCASTS:
        # The filters start anew where the rate or the channels change. Only the first are delayed.
        delay = _sound_delay(program, descriptor, container)
        return [f"asetpts='PTS-STARTPTS+lt(STARTT,0.5)*{delay:.6f}/TB'", _FOLLOW_TIMESTAMPS]
    is_video = container == "ogg" and b"\x80theora" in os.pread(descriptor, 1024, 0)
    return [_FOLLOW_TIMESTAMPS] if is_video or container in _WITH_TIMESTAMPS else []


class FfmpegSound(Sound):
    """The default audio track of the regular file `descriptor`, which stays the caller's.

    `kind` is what a message calls the file if ffmpeg is absent.
    """

    def __init__(self, descriptor: int, container: str, kind: str):
        if not (program := shutil.which("ffmpeg")):
            other_way = "convert it to WAV"
            if container == "nistsphere":
                other_way = "read it as 'sph2pipe -f wav FILE |'"
            raise FormatError(f"is {kind}; put ffmpeg on PATH, or {other_way}")
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        try:
            self._container = container
            self._filters = _clock_filters(program, descriptor, container)
            command = [program, *_LOG_OPTIONS, *_input_options(container, _STDIN)]
            command += _output_options(self._filters)
            self._process = subprocess.Popen(
                command, stdin=descriptor, stdout=subprocess.PIPE, stderr=self._log
            )
        except OSError as error:
            self._log.close()
            raise FormatError(f"needs '{program}', which did not run: {error.strerror}") from None
        assert self._process.stdout is not None
        self._output = self._process.stdout
        self.frames, self.warnings = None, []
        try:
            self._read_header()
        except BaseException:
            self.close()
            raise
        self._share_present = _avi_share(descriptor) if container == "avi" else 1.0

    def _logged(self) -> str:
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def _read_header(self) -> None:
        head = bytearray()

        def peek(size: int) -> bytes:
            head.extend(self._output.read(max(0, size - len(head))))
            return bytes(head[:size])

        if (header := parse_header(peek)) is None:
            self._output.close()
            complaint = self._complaint()
            if re.search("matches no streams|does not contain any stream", self._logged()):
                raise FormatError("has no audio track")
            raise FormatError(f"is not readable audio (ffmpeg: {complaint or 'no output'})")
        self.rate, self.channels, self.centre = header.rate, header.channels, header.centre
        log = self._logged()
        if (match := _DURATION.search(log)) and "Estimating duration" not in log:
            hours, minutes, seconds = map(float, match.groups())
            self.promised = round((3600 * hours + 60 * minutes + seconds) * self.rate)

    def _complaint(self) -> str:
        """Wait for ffmpeg to end. The result is its first error, or empty if all went well."""
        status, log = self._process.wait(), self._logged()
        if not status and self._container in _WITH_BROKEN_PACKETS:
            return ""
        if match := _COMPLAINT.search(log):
            return (match[1] or match[2]).strip()
        return f"exit status {status}" if status else ""

    def blocks(self) -> Iterator[Array]:
        found, frame_bytes = 0, 2 * self.channels
        while data := self._output.read(BLOCK_BYTES // frame_bytes * frame_bytes):
            frames = len(data) // frame_bytes
            found += frames
            yield np.ndarray((frames, self.channels), "<i2", data)
        complaint = self._complaint()
        if complaint and (self._process.returncode or not found):
            raise FormatError(f"is not readable audio (ffmpeg: {complaint})")
        # After a change of format, the filter would put in the silence from time 0 again.
        is_shifted = self._filters == [_FOLLOW_TIMESTAMPS] and _NEW_FORMAT.search(self._logged())
        if is_shifted or _UNREAD_PART.search(self._logged()):
            raise FormatError("changes its audio format midway; convert each part to WAV")
        if self._share_present < 1:
            self.promised = round(found / self._share_present)
            self._check_length(found)
        elif complaint:
            self.warnings.append(
                f"is truncated or corrupt, and {found / self.rate:.2f} s of it were read "
                f"(ffmpeg: {complaint})"
            )
        else:
            self.promised = found  # the picture may outlast the sound

    def command(self, path: str, rate: float, channel: int | None) -> str:
        one = [] if channel is None else [f"pan=mono|c0=c{channel}"]
        words = ["ffmpeg", "-nostdin", "-v", "fatal", *_input_options(self._container, path)]
        words += _output_options([*self._filters, *one, f"aresample={rate:.0f}"])
        return shlex.join(words) + " |"

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._output.close()
        self._log.close()


def _avi_share(descriptor: int) -> float:
    """How much of an AVI file is there. ffmpeg takes a cut one for a shorter one."""
    size = 8 + int.from_bytes(os.pread(descriptor, 4, 4), "little")
    return os.fstat(descriptor).st_size / size if size < 0xFFFFFFFF else 1.0
