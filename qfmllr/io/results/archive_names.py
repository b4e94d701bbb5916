"""Names of archives that change with their contents.

A script names its archive by an absolute path. After `mv out old` and a new run into `out`,
old/feats.scp would give the new run's features, whose keys and offsets are the same. So a script
names feats.CHECKSUM.ark, a link to feats.ark. A run with other features has no link of that name.
"""

import glob
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from qfmllr import log
from qfmllr.io.inputs import split_offset
from qfmllr.io.kaldi.datadir import write_lines
from qfmllr.io.kaldi.objects import LINE
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.results.checksums import checksum
from qfmllr.io.results.manifest import HEADING_V1, MANIFEST, read_manifest

Script = dict[str, str]  # locations, by key
_CHECKSUM = "[0-9a-f]" * 8  # as a pattern of file names


def link_by_contents(archive: Path) -> str:
    """Make the link, in place of any earlier one. The result is its name, without a folder."""
    link = archive.with_suffix(f".{checksum(archive)}.ark")
    for earlier in archive.parent.glob(f"{glob.escape(archive.stem)}.{_CHECKSUM}.ark"):
        earlier.unlink()
    try:
        link.symlink_to(archive.name)
    except OSError:  # FAT and some network file systems have no links
        shutil.copyfile(archive, link)
    return link.name


def _with_archives(script: Script, new_archive: Callable[[Path], Path]) -> Script:
    """`new_archive` is called once for each archive."""
    located = {key: split_offset(location) for key, location in script.items()}
    names = {name for name, offset in located.values() if offset is not None}
    new = {name: new_archive(Path(name)) for name in names}
    return {
        key: script[key] if offset is None else f"{new[name]}:{offset}"
        for key, (name, offset) in located.items()
    }


def through_links(script: Script) -> Script:
    """The script, with a new link in place of each archive."""
    return _with_archives(script, lambda archive: archive.with_name(link_by_contents(archive)))


def at_present_place(script: Script, folder: Path) -> Script:
    """The script of a folder that may have been moved or copied, with the folder's own archives."""
    own = {path.name for path in folder.glob(f"*.{_CHECKSUM}.ark")}
    has_one_archive = len({split_offset(location)[0] for location in script.values()}) == 1
    if has_one_archive and read_manifest(folder)[0] == HEADING_V1:
        own.add("feats.ark")
    return _with_archives(
        script, lambda archive: folder.resolve() / archive.name if archive.name in own else archive
    )


def upgrade_folders_moved_from(target: Path) -> None:
    """A folder of format version 1 has no link. It needs a new script before `target` is reused."""
    for manifest in target.parent.glob(f"*/{MANIFEST}"):
        folder, path = manifest.parent, manifest.with_name("feats.scp")
        if folder.resolve() == target or not os.access(path, os.R_OK | os.W_OK):
            continue
        with open(path, "rb") as file:
            names_target = os.fsencode(f" {target}/feats.ark:") in file.readline()
        if names_target and read_manifest(folder)[0] == HEADING_V1:
            with TableReader(f"ark:{path}", LINE) as table:
                script = at_present_place(dict(table), folder)
            written = path.stat()
            write_lines(str(path), (f"{key} {location}" for key, location in script.items()))
            os.utime(path, ns=(written.st_atime_ns, written.st_mtime_ns))  # it is still our file
            log.info(f"'{path}' named '{target}/feats.ark'; now it names its own archive.")
