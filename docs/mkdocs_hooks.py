"""Adds the Markdown files outside docs/ to the site, under project/, with their images.

The menu and the index come from the README's list of pages.
Links are written for the repository, as in ../README.md, and are adjusted here for the site.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

_ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE = ("*.md", "egs/*/*.md", "egs/*/plots/*.png")


def _list_of_pages():
    """The README's section "Manual", with the site's paths."""
    section = (_ROOT / "README.md").read_text().split("\n## Manual\n")[1].split("\n## ")[0]
    return section.replace("](", "](project/").replace("](project/docs/", "](")


def on_config(config):
    config.nav = ["index.md"]
    for group in _list_of_pages().split("\n### ")[1:]:
        heading = group.splitlines()[0]
        config.nav.append({heading: re.findall(r"\]\((.*?)\)", group)})
    return config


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
    if page.file.src_uri == "index.md":
        markdown += _list_of_pages().replace("\n### ", "\n## ")
    return markdown.replace("](../", "](project/")
