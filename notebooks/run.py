"""Run notebooks in place, and store them small and free of anything about this machine."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def with_palette(png: str) -> str:
    """A base64 PNG in 256 colours, which takes about a third of the bytes."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    stored = io.BytesIO()
    reduced = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
    reduced.save(stored, "PNG", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def kept(output: NotebookNode) -> bool:
    """Warnings name paths and progress bars give times, so they go to the terminal instead."""
    if output.get("name") == "stderr":
        sys.stderr.write(output.text)
        return False
    return "application/vnd.jupyter.widget-view+json" not in output.get("data", {})


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, resources=resources, coalesce_streams=True).execute()
    notebook.metadata = METADATA
    for cell in notebook.cells:
        cell.metadata = {}
        if cell.cell_type == "code":
            cell.outputs = list(filter(kept, cell.outputs))
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)
    print(f"{path}: {path.stat().st_size // 1000} KB")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        run(Path(name))
