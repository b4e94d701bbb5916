"""Tables for reading: in their own order, or by key."""

import re
from array import array
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from qfmllr import log
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import Loader, refuse_foreign
from qfmllr.io.inputs import Input
from qfmllr.io.kaldi import compatibility
from qfmllr.io.kaldi.objects import LINE, TOKEN, TOKENS, to_bytes, to_text
from qfmllr.io.kaldi.specifiers import parse_rspecifier
from qfmllr.io.kaldi.tokens import Codec, Decoder, shown
from qfmllr.io.spool import Spool

T = TypeVar("T")
Self = TypeVar("Self", bound="_Table[Any]")

MAX_KEY = 4096
# A byte-order mark before a key comes from joining files that each began with one.
_KEY = re.compile(rb"(?:\s|\xef\xbb\xbf)*([^\x00-\x20\x7f]{0,%d})([ \t]?)" % MAX_KEY)
# In tables that people type, a no-break space also ends a key.
_TYPED_KEY = re.compile(
    rb"(?:\s|\xef\xbb\xbf|\xc2\xa0)*((?:(?!\xc2\xa0)[^\x00-\x20\x7f]){0,%d})([ \t]|\xc2\xa0|)"
    % MAX_KEY
)
_USUAL_KEY = re.compile(rb"([!-~]{1,%d}) " % MAX_KEY)  # the same for ASCII, and faster


class _Table(Generic[T]):
    """Reads the entries of an archive or a script in order, and checks their keys."""

    def __init__(self, rspecifier: str, codec: Codec[T]):
        self.name = rspecifier
        self._spec = parse_rspecifier(rspecifier)
        self._codec = codec
        self._source = Input(self._spec.path)
        self._loader = Loader()
        self._previous: bytes | None = None
        self._ascending = array("q")  # hashes of the keys, while they ascend and so cannot repeat
        self._seen: set[int] | None = None
        self._ended = False
        self._start = 0  # the offset of the latest entry's object

    def _check_order(self, key: bytes) -> None:
        previous, self._previous = self._previous, key
        ascends = previous is None or previous < key
        if self._spec.is_sorted and ascends:
            return
        if self._spec.is_sorted and previous != key:
            raise QfmllrError(
                f"'{self.name}' is promised sorted (s), but '{to_text(key)}' comes after "
                f"'{to_text(previous or b'')}': sort it with LC_ALL=C sort, or drop the s option"
            )
        if self._seen is None and ascends:
            self._ascending.append(hash(key))
            return
        if self._seen is None:
            self._seen = set(self._ascending)
        if previous == key or hash(key) in self._seen:
            raise QfmllrError(f"'{self.name}' has the duplicate key '{to_text(key)}'")
        self._seen.add(hash(key))

    def _read_key(self) -> bytes:
        source = self._source
        if self._previous is not None and (usual := _USUAL_KEY.match(source.data, source.at)):
            source.at = usual.end()
            return usual[1]
        if self._previous is None:
            refuse_foreign(source)
            if source.data.startswith((b"\0B", b"<TransitionModel>", b"<DiagGMM>"), source.at):
                raise FormatError("this is a single object, not a table; check the arguments")
        typed = self._spec.is_script or self._codec in (LINE, TOKEN, TOKENS)
        key, space = source.scan(_TYPED_KEY if typed else _KEY).groups()
        if not space and (after := source.peek(1)) not in (b"", b"\n", b"\r"):
            if len(key) == MAX_KEY:
                raise FormatError(f"the key {shown(key)}... is over the limit of {MAX_KEY} bytes")
            raise FormatError(f"expected a key, found {shown(key + after)}; the file is corrupt")
        return key

    def _next(self) -> tuple[bytes, Any] | None:
        """The next key with its object or, in a script, its location."""
        if self._ended:
            return None
        key = b""
        try:
            if key := self._read_key():
                self._start = self._source.tell()
                codec = LINE if self._spec.is_script else self._codec
                value = codec.read(Decoder(self._source))
                if self._spec.is_script and not value:
                    raise FormatError("the line has a key but no file name")
        except QfmllrError as error:
            message = f"'{self.name}'{self._place(key)}: {error}{self._hint(error)}"
            if not self._spec.permissive:
                raise QfmllrError(message) from None
            log.warning(f"{message}; the p option ends the table here")
            self._source.abort()
            key = b""
        if not key:
            self._ended = True
            return None
        self._check_order(key)
        return key, value

    def _place(self, key: bytes) -> str:
        if key:
            return f", key '{to_text(key)[:200]}'"
        return f", after key '{to_text(self._previous)}'" if self._previous else ""

    def _hint(self, error: QfmllrError) -> str:
        if self._previous is not None or not isinstance(error, FormatError):
            return ""
        if self._spec.is_script:
            return "; if it is an archive, write ark:" if "binary data" in str(error) else ""
        return "; if it is a script file, write scp:" if self._spec.path.endswith(".scp") else ""

    def _load(self, key: bytes, location: str) -> T | None:
        try:
            return self._loader.load(location, self._codec)
        except QfmllrError as error:
            message = f"'{self.name}'{self._place(key)}, at '{location}': {error}"
            if not self._spec.permissive:
                raise QfmllrError(message) from None
            log.warning(f"{message}; the p option skips it")
            return None

    def close(self) -> None:
        try:
            self._source.close()
        finally:
            self.abort()

    def abort(self) -> None:
        self._source.abort()
        self._loader.close()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.abort() if kind else self.close()


class TableReader(_Table[T]):
    """Iterates over (key, object), in the table's order."""

    def __init__(self, rspecifier: str, codec: Codec[T]):
        super().__init__(rspecifier, codec)
        self._source.require_success()
        self._checks_order = True

    def _check_order(self, key: bytes) -> None:
        if not self._checks_order:
            self._previous = key
            return
        try:
            super()._check_order(key)
        except QfmllrError as error:
            if not compatibility.like_kaldi:
                raise
            log.warning(str(error))
            self._checks_order = False

    def _entries(self) -> Iterator[tuple[str, T]]:
        while entry := self._next():
            key, value = entry
            if not self._spec.is_script or (value := self._load(key, value)) is not None:
                yield to_text(key), value

    def __iter__(self) -> Iterator[tuple[str, T]]:
        return _in_background(self._entries()) if self._spec.background else self._entries()


def _in_background(entries: Iterator[T]) -> Iterator[T]:
    import queue
    import threading

    ready: queue.Queue[tuple[T] | Exception | None] = queue.Queue(2)

    def read() -> None:
        try:
            for entry in entries:
                ready.put((entry,))
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=read, daemon=True).start()
    while item := ready.get():
        if isinstance(item, Exception):
            raise item
        yield item[0]


class TableLookup(_Table[T]):
    """Finds objects by key, in any order, without holding the table in memory.

    It remembers where entries are: a script's locations, a file's offsets, or a spool for a pipe.
    With the options s,cs it remembers nothing. Closing reads the rest, so that a duplicate key,
    a broken order, a truncation or a failed pipe is reported wherever it lies.
    """

    def __init__(self, rspecifier: str, codec: Codec[T]):
        super().__init__(rspecifier, codec)
        if compatibility.like_kaldi and self._spec.is_script:
            self._spec = self._spec._replace(called_sorted=False, once=False)
        elif compatibility.like_kaldi and not self._spec.is_sorted:
            self._spec = self._spec._replace(called_sorted=False)
        self._reads_the_rest = self._spec.is_script or not compatibility.like_kaldi
        self._places: dict[bytes, Any] = {}
        self._spool: Spool[T] = Spool()
        self._pending: tuple[bytes, Any] | None = None
        self._asked: bytes | None = None
        self._answer: T | None = None

    def get(self, key: str) -> T | None:
        wanted = to_bytes(key)
        if wanted != self._asked:
            if self._spec.called_sorted and self._asked is not None and wanted < self._asked:
                raise QfmllrError(
                    f"'{self.name}' is promised sorted look-ups (cs), but '{key}' is needed after "
                    f"'{to_text(self._asked)}': drop the cs option, or make each utterance id "
                    "start with its speaker's id and '-', and sort with LC_ALL=C sort"
                )
            self._asked, self._answer = wanted, self._find(wanted)
        return self._answer

    def knows(self, key: str) -> bool:
        """Whether the key has been read so far; used for a hint in a message."""
        wanted = to_bytes(key)
        return wanted in self._places or wanted == self._previous

    def _find(self, wanted: bytes) -> T | None:
        spec = self._spec
        forget = spec.once or spec.called_sorted
        if wanted in self._places:
            return self._recall(
                wanted, self._places.pop(wanted) if forget else self._places[wanted]
            )
        passed = False
        while entry := self._pending or self._next():
            key, value = self._pending = entry
            if spec.is_sorted and key > wanted:
                break
            self._pending = None
            if not (forget if key == wanted else spec.called_sorted and key < wanted):
                self._remember(key, value)
            if key == wanted and spec.is_script:
                return self._load(key, value)
            if key == wanted:  # entries that lie far apart must not each hold a buffer
                return self._codec.detach(value) if passed else value
            passed = True
        return None

    def _remember(self, key: bytes, value: Any) -> None:
        if self._spec.is_script:
            self._places[key] = value
        elif self._source.size is not None:
            self._places[key] = self._start
        else:
            self._places[key] = len(self._spool)
            self._spool.append(self._codec.detach(value))

    def _recall(self, key: bytes, place: Any) -> T | None:
        if self._spec.is_script:
            return self._load(key, place)
        if self._source.size is not None:
            return self._load(key, f"{self._spec.path}:{place}")
        return self._spool[place]

    def close(self) -> None:
        try:
            while self._reads_the_rest and self._next():
                pass
        except BaseException:
            self.abort()
            raise
        super().close()
