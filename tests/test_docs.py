"""The code in the README and the manual runs as written. `make docs` runs the notebooks."""

import json
import re

import pytensor
import pytest
from matplotlib import pyplot

import pymc_miis as miis
from tests.helpers import ROOT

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


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda x: x.stem
)
def test_each_notebook_is_stored_bare_and_is_in_the_site(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"])
    assert f"notebooks/{path.stem}.md" in (ROOT / "mkdocs.yml").read_text()
