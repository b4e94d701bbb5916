"""The files of a Montreal Forced Aligner model: a zip, which is read in memory, or a folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from posixpath import basename, dirname, join
from typing import IO, TYPE_CHECKING, TypeVar

from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import read_bytes, read_object
from qfmllr.io.inputs import Input
from qfmllr.io.kaldi.tokens import Codec, Decoder

if TYPE_CHECKING:
    from zipfile import ZipFile

T = TypeVar("T")

MAX_ZIP_BYTES = 1 << 30
MAX_MEMBERS = 1000
MAX_MEMBER_BYTES = 1 << 29  # unpacked; a final.mdl of 150,000 Gaussians has a tenth of this

_METADATA = ("meta.json", "meta.yaml")
_KALDI_ONLY = ("cmvn_opts", "splice_opts", "delta_opts", "final.mat")
_OLDEST = {"final.mdl", "final.occs", "tree"}  # all that a model from before version 1.0 has
_LFS_POINTER = b"version https://git-lfs"


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX")) or name == "."


def _listing(folder: str) -> list[str]:
    try:
        return sorted(filter(_is_visible, os.listdir(folder)))
    except OSError:
        return []


def _is_zip(path: str) -> bool:
    if not os.path.isfile(path):  # a pipe must not be read from
        return False
    try:
        with open(path, "rb") as file:
            return file.read(4) in (b"PK\3\4", b"PK\5\6")
    except OSError:
        return False


def _acoustic_folder(path: str) -> str | None:
    """Where a folder has its metadata: at the top, in acoustic/, or in what unzipping made."""
    names = _listing(path)
    if any(name in names for name in _KALDI_ONLY):
        return None
    if any(name in names for name in _METADATA) and not _listing(f"{path}/acoustic"):
        return ""  # MFA leaves an empty acoustic/ in any folder that it tries
    if "final.mdl" in names:
        return None
    inner = ["acoustic"]
    if len(names) == 1:
        inner += [names[0], f"{names[0]}/acoustic"]
    for place in inner:
        if any(os.path.exists(f"{path}/{place}/{name}") for name in _METADATA):
            return place
    return None


def is_mfa_model(path: str) -> bool:
    """Whether this is a zip, or a folder with MFA's metadata and none of Kaldi's option files."""
    return _acoustic_folder(path) is not None if os.path.isdir(path) else _is_zip(path)


def may_be_oldest_mfa_model(path: str) -> bool:
    """Whether a folder has just the files that MFA exported before it wrote metadata."""
    return {name.removeprefix("ali-") for name in _listing(path)} == _OLDEST


def why_no_model(path: str) -> str:
    """The end of a message about a path that is neither a folder nor a zip."""
    if not os.path.exists(path):
        return "there is no such file or folder"
    if os.path.isfile(path):
        with Input(path) as source:
            if source.peek(len(_LFS_POINTER)) == _LFS_POINTER:
                return "it is a Git LFS pointer; fetch the model with 'git lfs pull'"
    return "give the directory that holds final.mdl, or an MFA model's zip"


class MfaFiles:
    """A model's files by their plain names, such as final.mdl. Nothing is unpacked to disk."""

    def __init__(self, path: str):
        self.path = path
        self._zip: ZipFile | None = None
        if os.path.isdir(path):
            self._folder = _acoustic_folder(path) or ""
            places = self._folder, self._member("dictionary/")
            self._members = [join(p, name) for p in places for name in _listing(f"{path}/{p}")]
        else:
            self._zip = self._open_zip()
            names = self._zip.namelist()
            self._members = [n for n in names if all(map(_is_visible, n.split("/")))]
            self._folder = self._folder_in_zip()

    def _open_zip(self) -> "ZipFile":
        import zipfile

        if os.path.getsize(self.path) > MAX_ZIP_BYTES:
            raise QfmllrError(f"'{self.path}' is over the limit of 1 GiB for a model's zip")
        try:
            archive = zipfile.ZipFile(self.path)
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise QfmllrError(
                f"'{self.path}' is a damaged or incomplete zip file ({error}); download it again"
            ) from None
        if (count := len(archive.infolist())) > MAX_MEMBERS:
            archive.close()
            raise QfmllrError(f"'{self.path}' has {count} members; the limit is {MAX_MEMBERS}")
        return archive

    def _folder_in_zip(self) -> str:
        folders = [dirname(name) for name in self._members if basename(name) == "final.mdl"]
        if not folders:
            raise QfmllrError(
                f"'{self.path}' is a zip file with no final.mdl, so it is not an acoustic model; "
                "MFA's G2P, language and tokenizer models are of no use here"
            )
        if len(folders) > 1:
            raise QfmllrError(f"'{self.path}' holds {len(folders)} models; unzip it, and name one")
        if any(join(folders[0], name) in self._members for name in _KALDI_ONLY):
            raise QfmllrError(f"'{self.path}' holds a Kaldi model directory, not MFA's; unzip it")
        return folders[0]

    def __enter__(self) -> "MfaFiles":
        return self

    def __exit__(self, *_: object) -> None:
        if self._zip:
            self._zip.close()

    @property
    def has_hub_layout(self) -> bool:
        """Whether final.mdl is in acoustic/, as from MFA 3.4 on."""
        return basename(self._folder) == "acoustic"

    def _member(self, name: str) -> str:
        """dictionary/ lies beside acoustic/, if the model has that."""
        is_beside = name.startswith("dictionary/") and self.has_hub_layout
        return join(dirname(self._folder) if is_beside else self._folder, name)

    def __contains__(self, name: str) -> bool:
        return self._member(name) in self._members

    def location(self, name: str) -> str:
        """A file's name in messages; in a folder, its path."""
        return str(Path(self.path, self._member(name).lstrip("/")))

    def names(self) -> list[str]:
        """The files that lie beside final.mdl, and the dictionaries."""
        beside = {basename(member) for member in self._members if dirname(member) == self._folder}
        files = (name for name in beside if name and not os.path.isdir(self.location(name)))
        return [*sorted(files), *self.dictionaries()]

    def dictionaries(self) -> list[str]:
        """Those that come with the model, as dictionary/NAME.dict."""
        names = {f"dictionary/{basename(member)}" for member in self._members}
        return sorted(name for name in names if name.endswith(".dict") and name in self)

    def _required(self, name: str) -> str:
        if name not in self:
            raise QfmllrError(f"the MFA model '{self.path}' has no {name}")
        return self.location(name)

    def read_bytes(self, name: str) -> bytes:
        location = self._required(name)
        if self._zip is None:
            return read_bytes(location)
        with _unpacking(self._zip, self._member(name), location) as (file, size):
            return file.read(size + 1)

    def read(self, name: str, codec: Codec[T]) -> T:
        """A Kaldi object. It is parsed as it is unpacked, so its bytes are never held whole."""
        location = self._required(name)
        if self._zip is None:
            return read_object(location, codec)
        with _unpacking(self._zip, self._member(name), location) as (file, size):
            source = Input(location, file.read)
            source.expected_size = size
            try:
                return codec.read(Decoder(source))
            except FormatError as error:
                raise QfmllrError(f"'{location}': {error}") from None
            finally:
                while file.read(1 << 20):  # the checksum is tested at the end
                    pass


@contextmanager
def _unpacking(archive: "ZipFile", member: str, location: str) -> Iterator[tuple[IO[bytes], int]]:
    """A member and its size. No more can be read than the zip declares, and that is limited."""
    import zipfile
    import zlib

    info = archive.getinfo(member)
    if info.file_size > MAX_MEMBER_BYTES:
        raise QfmllrError(f"'{location}' is over the limit of 512 MiB for a file in a zip")
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise QfmllrError(f"'{location}' is encrypted, or packed by an unusual method; unzip it")
    try:
        with archive.open(info) as file:
            yield file, info.file_size
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OSError):
        raise QfmllrError(f"'{location}' is damaged; download the zip again") from None
