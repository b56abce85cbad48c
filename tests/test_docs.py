"""The code in the README and the manual runs as written. `make docs` runs the notebooks."""

import functools
import json
import re
import warnings

import pymc as pm
import pytensor
import pytest
from matplotlib import pyplot

import pymc_miis as miis
from pymc_miis.samplers.registry import STRATEGIES
from tests.helpers import IS_PYMC_6, ROOT, SEED, assert_means

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL))


def run(page):
    names, registered = {"__name__": __name__}, STRATEGIES.copy()
    try:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            exec(compile(code_of(page), page.name, "exec", dont_inherit=True), names)
    finally:
        STRATEGIES[:] = registered
        pyplot.close("all")
    return names


@pytest.mark.parametrize("page", filter(code_of, PAGES), ids=lambda page: page.name)
def test_page(page):
    assert "miis" in run(page)


def near(value, share):
    return pytest.approx(value, rel=share)


# What each recipe's text says of its output.
READINGS = {
    "formula": lambda x: list(x["table"]["mean"]) == near([10.45, 6.5], 0.02),
    "contrast": lambda x: list(x["table"]["mean"]) == near([72.6, 1.3, 0.85], 0.03),
    "prediction": lambda x: list(x["table"]["mean"]) == near([0.49, 0.389, 0.299], 0.01),
    "cluster": lambda x: x["table"]["mean"]["half-life"] == near(12.7, 0.03),
    "series": lambda x: x["table"]["mean"]["growth"] == near(1.4, 0.03),
    "comparison": lambda x: abs(x["table"]["elpd_diff"]["tension"]) > 2 * x["table"]["dse"].max(),
    "saving": lambda x: x["table"].equals(miis.summary(x["idata"])),
    "warnings": lambda x: "second mode" in "".join(x["before"]) and not "".join(x["after"]),
}


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/recipes/*.md")), ids=lambda x: x.stem)
def test_recipe(page):
    if "import bambi" in code_of(page) and not IS_PYMC_6:
        pytest.skip("Bambi needs PyMC 6")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert READINGS[page.stem](run(page))
    doubts = [x for x in caught if re.search("Do not trust|^Block ", str(x.message))]
    assert bool(doubts) == (page.stem == "warnings")


def test_the_contributors_strategy_samples_its_model_rightly(monkeypatch):
    monkeypatch.setattr(pm, "sample", functools.partial(pm.sample, random_seed=SEED))
    idata = run(ROOT / "docs" / "contributing.md")["idata"]
    assert set(miis.diagnose(idata)["proposal"]) == {"grid"}
    assert_means(idata, {"x": [1, 3]}, least_ess=300)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"::: pymc_miis\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(miis.__all__)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda x: x.stem
)
def test_each_notebook_is_stored_bare_and_is_in_the_site(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"])
    assert f"notebooks/{path.stem}.md" in (ROOT / "mkdocs.yml").read_text()
