"""A hook for MkDocs that runs the notebooks, and adds each to the site with its output."""

import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parent.parent / "examples" / "notebooks"


def _is_result(output: Any) -> bool:
    """Tell results and pictures from logs and progress bars, which are of the machine."""
    if output.output_type == "display_data":
        return "image/png" in output.data
    return output.get("name") != "stderr"


def page_of(path: Path) -> tuple[str, dict[str, bytes]]:
    """Run a notebook, and return its Markdown and its pictures by file name."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(_is_result, cell.outputs))
    text, found = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    text = re.sub(r"<style.*?</style>", "", text, flags=re.DOTALL)
    # The theme styles a table, and scrolls a wide one, only if it has this class.
    return re.sub(r"<table.*?>", '<table class="docutils">', text), found["outputs"]


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, pictures = page_of(path)
        for name, content in {f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
