"""Writing a model as the zip or the folder that the Montreal Forced Aligner takes."""

import os
import shutil
import zipfile
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.outputs import Output

# A zip's comment marks it as ours. From version 2 on, the CRC of each file follows the version.
_MARK = b"<QfmllrMfaModel> <Version> "
_NO_TIME = zipfile.ZipInfo().date_time  # that of every file that we pack


def _crc(member: zipfile.ZipInfo) -> bytes:
    return b"%08x" % member.CRC


def require_replaceable_zip(path: str) -> None:
    """An error unless nothing is there, or a zip that we wrote and nobody changed."""
    if not os.path.lexists(path):
        return
    try:
        with zipfile.ZipFile(path) as archive:
            comment, members = archive.comment, archive.infolist()
    except (zipfile.BadZipFile, OSError):
        comment = b""
    if not comment.startswith(_MARK):
        raise QfmllrError(f"'{path}' exists, and qfmllr adapt did not make it; name another")
    crcs = comment.removeprefix(_MARK).split()[1:]
    changed = [
        f"'{member.filename}'"
        for member in members
        if not member.is_dir()
        and (_crc(member) not in crcs if crcs else member.date_time != _NO_TIME)
    ]
    if changed:
        raise QfmllrError(
            f"someone changed or added {', '.join(changed)} in '{path}', which replacing it would "
            "lose; move the zip away, or name another"
        )


def write_zip(folder: Path, path: str) -> None:
    """The folder's visible files, under a top folder with the zip's name. Times are left out."""
    packed = folder.parent / "model.zip"
    with zipfile.ZipFile(packed, "w") as archive:
        for file in sorted(folder.rglob("[!.]*")):
            if file.is_file():
                member = zipfile.ZipInfo(f"{Path(path).stem}/{file.relative_to(folder)}")
                member.external_attr = 0o644 << 16
                archive.writestr(member, file.read_bytes(), zipfile.ZIP_DEFLATED, compresslevel=1)
        archive.comment = _MARK + b" ".join([b"2", *map(_crc, archive.infolist())])
    require_replaceable_zip(path)
    with Output(os.path.abspath(path)) as output:
        output.write(packed.read_bytes())


def to_hub_layout(folder: Path, original: MfaFiles) -> None:
    """Move a model's files into acoustic/, and add those of the original that only MFA reads."""
    files = [path for path in folder.glob("[!.]*") if path.is_file()]
    for name in ("acoustic", "dictionary"):
        (folder / name).mkdir(exist_ok=True)
    for file in files:
        file.rename(folder / "acoustic" / file.name)
    top = Path(original.location("dictionary/")).parent
    for file in (*top.glob("LICENSE"), *top.glob("dictionary/*.yaml"), *top.glob("g2p/*/*")):
        if file.is_file():
            (copy := folder / file.relative_to(top)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
