"""A page for each notebook, from the outputs that it holds, and an index of them all."""

import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

HERE = Path(__file__).parent
NOTEBOOKS = HERE.parents[1] / "notebooks"
# A title, and the sentence after it.
OPENING = re.compile(r"# (.+?)\n\s*(.+?[.?!])(?:\s|$)", re.S)
INDEX = """---
hide: [toc]
---

# Gallery

Each page is a notebook, with its outputs. In a clone, `make notebooks` runs them again.

<div class="grid cards gallery" markdown>

{cards}

</div>
"""
CARD = """- [![]({picture})]({name})

    **[{title}]({name})**

    {sentence}
"""


class NotebookPage(File):
    """Markdown under the notebook's own name, so that MkDocs checks and rewrites links to it."""

    def is_documentation_page(self) -> bool:
        return True


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry["Gallery"] for entry in config.nav if "Gallery" in entry)
    section += [f"notebooks/{path.name}" for path in sorted(NOTEBOOKS.glob("*.ipynb"))]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    exporter = MarkdownExporter(template_file=str(HERE / "notebook.md.j2"))
    cards = []
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        if not (opening := OPENING.match(notebook.cells[0].source)):
            raise PluginError(f"{path.name} must open with a title and a sentence about it.")
        copy = f"{path.stem}/{path.name}"
        resources = {"output_files_dir": path.stem, "download": copy}
        markdown, resources = exporter.from_notebook_node(notebook, resources)
        files.append(NotebookPage.generated(config, f"notebooks/{path.name}", content=markdown))
        for name, content in (resources["outputs"] | {copy: path.read_bytes()}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
        title, sentence = (" ".join(text.split()) for text in opening.groups())
        picture = next(iter(resources["outputs"]), "")
        cards.append(CARD.format(picture=picture, name=path.name, title=title, sentence=sentence))
    index = INDEX.format(cards="\n".join(cards))
    files.append(File.generated(config, "notebooks/index.md", content=index))
    return files
