"""The studies run in their quick modes, and small seeded versions of them hold."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks import (
    ablation,
    advice,
    baseline,
    black_box,
    calibration,
    costs,
    derived,
    evidence,
    files,
    gains,
    generated,
    growth,
    leave_out,
    ranks,
    scales,
    speed,
    study,
)
from examples.benchmarks.paper import quadrature, table1, table3, table4, table5
from examples.benchmarks.series import run as series
from tests.helpers import IS_PYMC_6, SEED
from tests.models import real


@pytest.fixture(autouse=True)
def _keep_warnings_and_logs(monkeypatch):
    monkeypatch.setattr(study, "quieten", lambda: None)


@pytest.mark.parametrize("table", [table1, table3, table4, table5], ids=lambda x: x.__name__[-6:])
def test_the_papers_tables(table, capsys):
    table.main(["--quick", "--jobs", "1"])
    printed = capsys.readouterr().out
    assert "MSE over that of" in printed and "Defaults" in printed


def test_the_quadrature_agrees_with_the_known_moments_of_the_chi_sites():
    data = (real.chi_gaps(), real.CHI_PRIOR_MEANS, real.CHI_MAXIMUM)
    means, variances = quadrature.moments(*data, size=24)
    assert means == pytest.approx(real.CHI_MEANS, rel=1e-3)
    assert variances**0.5 == pytest.approx(real.CHI_SDS, rel=3e-3)


def test_black_box_and_costs(capsys):
    black_box.main(["--quick", "Gaussian, 20", "--samplers", "MIIS", "emcee", "DEMetropolisZ"])
    costs.main(["--quick"])
    advice.main(["--quick", "nile_level"])
    gains.main(["--quick", "--jobs", "1", "Chi sites"])
    derived.main(["--quick", "--jobs", "1", "theophylline"])
    files.main(["--quick", "penicillin_crossed"])
    growth.main(["--quick", "Mixture, labels"])
    scales.main(["--quick", "--jobs", "1", "rate"])
    printed = capsys.readouterr().out
    for row in (
        "| Gaussian, 20 |",
        "| Geometric mean |",
        "| Chi sites |",
        "| Mixture, labels | 200 |",
        "| rate |",
        "| theophylline |",
        "| penicillin_crossed |",
        "| nile_level |",
    ):
        assert row in printed


@pytest.mark.skipif(not IS_PYMC_6, reason="nutpie is installed with the newer PyMC")
def test_benchmark(tmp_path, capsys):
    speed.main(["--quick", "Dyestuff, sd near zero", "--plot", str(tmp_path / "plot.png")])
    assert "| nutpie |" in capsys.readouterr().out and (tmp_path / "plot.png").exists()


@pytest.mark.skipif(not IS_PYMC_6, reason="nutpie is installed with the newer PyMC")
def test_the_baseline(capsys):
    baseline.main(["--quick", "--jobs", "1", "nile_level"])
    assert "| nile_level |" in capsys.readouterr().out


def test_the_comparisons_of_models(capsys):
    evidence.main(["--quick", "--jobs", "1", "Pima"])
    leave_out.main(["--quick", "--jobs", "1", "The same, centred"])
    printed = capsys.readouterr().out
    # The first figure is the published one.
    assert "| Pima | -257.23" in printed and "centred | -96" in printed


def test_the_hidden_series(capsys):
    series.main(["--quick"])
    series.main(["--quick", "--ranks", "--jobs", "1"])
    printed = capsys.readouterr().out
    assert "| population |" in printed and "| All infections |" in printed


def test_calibration():
    count = 40
    results = calibration.replicate("skewed", count, SEED, draws=250, settings=[{}])
    fewest = stats.binom(count, 0.95).ppf(1e-4) / count
    assert np.nanmin(calibration.coverage(results)) >= fewest
    # Errors that are too wide would cover too, so their size is checked as well.
    assert 0.6 < np.sqrt(np.mean((results[..., 0] / results[..., 1]) ** 2)) < 1.4
    assert calibration.relative_mse(results).max() < 0.5


def test_the_generated_models_and_the_ablation(capsys):
    generated.main(["--quick", "--jobs", "1"])
    switches = ["--switches", "latent_gaussian"]
    ablation.main(["--quick", "--jobs", "1", "--models", "nile_level", *switches])
    printed = capsys.readouterr().out
    assert "| cv |" in printed and "| `latent_gaussian` | 1 |" in printed


def test_the_picture_of_the_ranks(tmp_path, capsys):
    ranks.main(["--quick", "--jobs", "1", "--plot", str(tmp_path / "ranks.png")])
    assert capsys.readouterr().out.count("p = ") == 9 and (tmp_path / "ranks.png").exists()
