"""Writing a model as the zip that the Montreal Forced Aligner takes."""

import os
import zipfile
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.outputs import Output

_COMMENT = b"<QfmllrMfaModel> <Version> 1"  # it marks a zip that a later run may replace


def require_replaceable_zip(path: str) -> None:
    """An error unless nothing is there, or a zip that we wrote."""
    if not os.path.lexists(path):
        return
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.comment == _COMMENT:
                return
    except (zipfile.BadZipFile, OSError):
        pass
    raise QfmllrError(f"'{path}' exists, and qfmllr adapt did not make it; name another")


def write_zip(folder: Path, path: str) -> None:
    """The folder's visible files, under a top folder with the zip's name. Times are left out."""
    packed = folder.parent / "model.zip"
    with zipfile.ZipFile(packed, "w") as archive:
        archive.comment = _COMMENT
        for file in sorted(folder.rglob("[!.]*")):
            if file.is_file():
                member = zipfile.ZipInfo(f"{Path(path).stem}/{file.relative_to(folder)}")
                member.external_attr = 0o644 << 16
                archive.writestr(member, file.read_bytes(), zipfile.ZIP_DEFLATED, compresslevel=1)
    require_replaceable_zip(path)
    with Output(os.path.abspath(path)) as output:
        output.write(packed.read_bytes())
