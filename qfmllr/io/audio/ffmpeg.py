"""Video, AAC and the other containers that libsndfile lacks, through ffmpeg if it is on PATH."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.audio.kinds import container_name
from qfmllr.io.audio.sound import BLOCK_BYTES, Sound
from qfmllr.io.audio.wav import parse_header

_LOG_PREFIX = re.compile(r"^(\[[^\]]*\] *)+")  # such as [aac @ 0x55d0]


def find_ffmpeg(container: str) -> str:
    """The program's path. Without it, the error says how else to read the container."""
    if program := shutil.which("ffmpeg"):
        return program
    other_way = "convert it to WAV"
    if container == "nistsphere":
        other_way = "read it as 'sph2pipe -f wav FILE |'"
    raise FormatError(f"is {container_name(container)}; put ffmpeg on PATH, or {other_way}")


class FfmpegSound(Sound):
    """The first audio track of the regular file `descriptor`, which stays the caller's.

    ffmpeg is told the container, so it never takes a file for a playlist that names other files.
    """

    def __init__(self, program: str, descriptor: int, container: str):
        command = [program, "-nostdin", "-v", "error", "-f", container, "-i", "file:/dev/stdin"]
        command += ["-map", "0:a:0", "-map_metadata", "-1", "-c:a", "pcm_s16le", "-f", "wav", "-"]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        try:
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

    def _read_header(self) -> None:
        head = bytearray()

        def peek(size: int) -> bytes:
            head.extend(self._output.read(max(0, size - len(head))))
            return bytes(head[:size])

        if (header := parse_header(peek)) is None:
            self._output.close()
            complaint = self._complaint()
            if "matches no streams" in complaint:
                raise FormatError("has no audio track")
            raise FormatError(f"is not readable audio (ffmpeg: {complaint or 'no output'})")
        self.rate, self.channels = header.rate, header.channels

    def _complaint(self) -> str:
        """Wait for ffmpeg to end. The result is its first error, or empty if all went well."""
        status = self._process.wait()
        self._log.seek(0)
        line = _LOG_PREFIX.sub("", self._log.readline(200).decode(errors="replace")).strip()
        return line or (f"exit status {status}" if status else "")

    def blocks(self) -> Iterator[Array]:
        found, frame_bytes = 0, 2 * self.channels
        while data := self._output.read(BLOCK_BYTES // frame_bytes * frame_bytes):
            frames = len(data) // frame_bytes
            found += frames
            yield np.ndarray((frames, self.channels), "<i2", data)
        if complaint := self._complaint():
            if not found:
                raise FormatError(f"is not readable audio (ffmpeg: {complaint})")
            self.warnings.append(
                f"is truncated or corrupt, and {found / self.rate:.2f} s of it were read "
                f"(ffmpeg: {complaint})"
            )

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._output.close()
        self._log.close()
