"""Tables for writing."""

import re
from typing import Generic, TypeVar

from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object, write_object
from qfmllr.io.kaldi.objects import LINE, to_bytes
from qfmllr.io.kaldi.readers import MAX_KEY, TableReader
from qfmllr.io.kaldi.specifiers import parse_wspecifier
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.io.outputs import Output, Staged

T = TypeVar("T")

_KEY = re.compile(rb"[^\x00-\x20\x7f]{1,%d}" % MAX_KEY)


class TableWriter(Staged, Generic[T]):
    """Writes (key, object). As a context manager, its files appear only if all went well.

    `binary` applies where the specifier has neither b nor t.
    """

    def __init__(self, wspecifier: str, codec: Codec[T], binary: bool = True):
        self.name = wspecifier
        self._spec = spec = parse_wspecifier(wspecifier)
        self._codec = codec
        self._binary = binary if spec.binary is None else spec.binary
        self._outputs: list[Output] = []  # the archive, then its script
        self._destinations: dict[str, str] = {}
        try:
            if spec.archive is None:
                with TableReader(f"ark:{spec.script}", LINE) as script:
                    self._destinations = dict(script)
                return
            self._outputs.append(Output(spec.archive))
            if spec.script is not None:
                self._outputs.append(Output(spec.script))
                if self._outputs[0].target and self._outputs[0].target == self._outputs[1].target:
                    raise QfmllrError(f"'{wspecifier}' names one file as both archive and script")
        except BaseException:
            self.abort()
            raise

    def write(self, key: str, value: T) -> None:
        name = to_bytes(key)
        if len(name) > MAX_KEY:
            raise QfmllrError(
                f"'{self.name}': the key {key[:24]!r}... is over the limit of {MAX_KEY} bytes"
            )
        if not _KEY.fullmatch(name):
            raise QfmllrError(
                f"'{self.name}': {key!r} is empty or has white space, so it is not a key"
            )
        if not self._outputs:
            if key in self._destinations:
                write_object(self._destinations[key], self._codec, value, self._binary)
            elif not self._spec.permissive:
                raise QfmllrError(f"'{self.name}' does not say where to write '{key}'")
            return
        archive = self._outputs[0]
        archive.write(name + b" ")
        offset = archive.written
        put_object(archive, self._codec, value, self._binary)
        if len(self._outputs) > 1:
            self._outputs[1].write(to_bytes(f"{key} {self._spec.archive}:{offset}\n"))
        if self._spec.flush:
            for output in self._outputs:
                output.flush()

    def prepare(self) -> None:
        for output in self._outputs:
            output.prepare()

    def commit(self) -> None:
        for output in self._outputs:
            output.commit()

    def abort(self) -> None:
        for output in self._outputs:
            output.abort()
