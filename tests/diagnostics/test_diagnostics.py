import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot

import pymc_miis as miis
from tests.helpers import IS_PYMC_6, assert_means, sample

ODD_NAME, ODD_SITE = "<b>$\\x{[red]$", "$_{<i>&$"


@pytest.fixture(scope="module")
def odd():
    with pm.Model(coords={"site": ["a", "b", "c", "d", ODD_SITE]}):
        x = pm.Normal(ODD_NAME, 0, [1, 1, 1, 1, 0.004], dims="site")
        step = miis.MIISGibbs(proposal={x: pm.Normal.dist(0, 1.5)})
        return step, sample(step, 300, tune=0, progressbar=True)


def test_the_table_names_the_worst_group_and_a_remedy(odd):
    with pytest.warns(UserWarning, match="rarely moves.*default proposal"):
        row = miis.diagnose(odd[1]).loc[0]
    assert row["worst_groups"].startswith(f"{ODD_NAME}[{ODD_SITE}]")
    assert (row["groups"], row["invalid"]) == (5, 0) and row["weight_tail"] > 0.45


def test_the_repr_shows_blocks_groups_and_reasons(odd):
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=(6, 2)).sum(axis=1), observed=np.zeros(6))
        text = repr(miis.MIISGibbs())
    assert "6 of size 2" in text and "the terms of y" in text
    assert "<b>" not in odd[0]._repr_html_() and "&lt;b&gt;" in odd[0]._repr_html_()


def test_the_progress_bar_has_move_rate_and_weight_ess(odd):
    step = odd[0]
    columns, starts = step._progressbar_config(2)
    (read,) = step._make_progressbar_update_functions()
    shown = read(step.step({ODD_NAME: np.zeros(5)})[1][0])
    assert [str(x.get_table_column().header) for x in columns] == ["Move rate", "Weight ESS"]
    assert set(shown) == set(starts) and max(shown.values()) > 1


@pytest.mark.filterwarnings("ignore:The draws of")
def test_plots_render_any_name_as_plain_text(odd):
    idata = odd[1]
    plots = [miis.plot_running(idata), miis.plot_density(idata, ODD_NAME)]
    assert [axes[4].get_title() for axes in plots] == [f"{ODD_NAME}[{ODD_SITE}]"] * 2
    plots += [miis.plot_gain(idata), miis.plot_weights(idata)]
    for axes in plots:
        axes[0].figure.canvas.draw()
    grid, height = plots[1][0].lines[0].get_data()
    assert np.abs(height - np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)).max() < 0.03
    pyplot.close("all")


@pytest.mark.skipif(not IS_PYMC_6, reason="Bambi's releases for PyMC 5 break importing ArviZ")
def test_bambi():
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    site, x = np.arange(60) % 6, rng.normal(3, 1, 60)
    y = 1 + x + rng.normal(size=6)[site] + rng.normal(size=60)
    priors = {name: bambi.Prior("Normal", mu=0, sigma=1e4) for name in ("Intercept", "x")}
    spread = bambi.Prior("LogNormal", mu=0, sigma=1e-4)
    priors |= {"sigma": 1.0, "1|site": bambi.Prior("Normal", mu=0, sigma=spread)}
    table = pd.DataFrame({"y": y, "x": x, "site": site.astype(str)})
    model = bambi.Model("y ~ x + (1|site)", table, priors=priors)
    model.build()
    step = miis.MIISGibbs(model=model.backend.model)
    idata = model.fit(500, step=step, chains=2, cores=1, random_seed=1, inference_method="pymc")
    design = np.column_stack([np.ones(60), x, np.eye(6)[site]])
    exact = np.linalg.solve(design.T @ design + np.diag([0, 0, *[1] * 6]), design.T @ y)
    means = {"Intercept": exact[0], "x": exact[1], "1|site": exact[2:]}
    assert_means(idata, means, methods=["mc", "cv"], slack=1e-5)
    assert_means(idata, {"Intercept": exact[0], "x": exact[1]}, methods=["rb"], slack=1e-5)
