"""The code in the README, the manual and the notebooks runs as written."""

import re
from pathlib import Path

import pytensor
import pytest
from matplotlib import pyplot

import pymc_miis as miis
from tests.helpers import IS_PYMC_6

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL))


@pytest.mark.parametrize("page", filter(code_of, PAGES), ids=lambda page: page.name)
def test_page(page):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        exec(compile(code_of(page), page.name, "exec"), {"__name__": "page"})
    pyplot.close("all")


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"::: pymc_miis\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(miis.__all__)


@pytest.mark.skipif(not IS_PYMC_6, reason="notebooks run once, on the newer PyMC")
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda x: x.stem
)
def test_notebook(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": ROOT}}).execute()
