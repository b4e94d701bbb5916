"""Adds the Markdown files outside docs/ to the site, under project/, with their images.

Links are written for the repository, as in ../README.md, and are adjusted here for the site.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

_ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE = ("*.md", "egs/*/*.md", "egs/*/plots/*.png")


def on_files(files, config):
    for pattern in _OUTSIDE:
        for path in sorted(_ROOT.glob(pattern)):
            name = f"project/{path.relative_to(_ROOT).as_posix()}"
            files.append(
                File.generated(
                    config, name, abs_src_path=str(path), inclusion=InclusionLevel.NOT_IN_NAV
                )
            )
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("project/"):
        return re.sub(r"\]\(((?:\.\./)*)docs/", r"](\1../", markdown)
    return markdown.replace("](../", "](project/")
