"""Put the README and docs/ on the site where the repository has them, so that links serve both."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
SHOWN = (".md", ".png", ".jpg", ".gif", ".svg")
# GitHub lists the folder; the site has a gallery.
NOTEBOOKS_LINK = re.compile(r"\]\(((?:\.\./)?notebooks)/?\)")
# Code that is not already a link, and starts with a name.
NAME = re.compile(r"(?<!\[)`(\w+)[^`]*`(?!\])|`[^`]*`")
MODULE_ROW = re.compile(r"\| `(plqjax\.\w+)` \|")
# Numbers such as 10 000 and 1e-9 are in the group; code, formulas and tags are passed over.
NUMBER = re.compile(r"<(code|math)\b.*?</\1>|<[^>]*>|(\b\d{1,3}(?: \d{3})+\b|\b[\d.]+e-\d+)", re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").iterdir())]:
        if path.suffix in SHOWN:
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "docs/api.md":
        markdown = "\n".join(map(linked_to_reference, markdown.splitlines()))
    return NOTEBOOKS_LINK.sub(r"](\1/index.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Keep a line from breaking inside a number."""
    return NUMBER.sub(lambda n: f'<span class="number">{n[2]}</span>' if n[2] else n[0], content)


def linked_to_reference(line: str) -> str:
    """A row of the list of public names, with a link from each name that the reference has."""
    if not line.startswith("|"):
        return line
    module = row[1] if (row := MODULE_ROW.match(line)) else "plqjax"
    link = '<autoref identifier="{}.{}" optional>{}</autoref>'
    return NAME.sub(
        lambda code: link.format(module, code[1], code[0]) if code[1] else code[0], line
    )
