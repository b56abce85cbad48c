"""Does `default_step` reach a library's own model, and agree there with the library's sampler?

pymc-marketing and CausalPy each pin their own PyMC, so install one of them with this package in
an environment of its own. The command fails if a mean differs by over 4.5 standard errors.
"""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

import pymc_miis as miis
from examples.benchmarks import study

Fit = Callable[..., tuple[Any, list[str]]]


def marketing_mix(**settings: Any) -> tuple[Any, list[str]]:
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, weeks = np.random.default_rng(0), 150
    spend = rng.gamma(1.0, 1.0, (weeks, 2))
    carried = spend + 0.4 * np.roll(spend, 1, axis=0)
    sales = 3 + np.tanh(carried / 2) @ [2.0, 1.0] + rng.normal(0, 0.2, weeks)
    table = pd.DataFrame(spend, columns=["tv", "radio"])
    table["date"] = pd.date_range("2020-01-06", periods=weeks, freq="W-MON")
    model = MMM(
        date_column="date",
        channel_columns=["tv", "radio"],
        adstock=GeometricAdstock(l_max=4),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    idata = model.fit(table, pd.Series(sales, name="y"), target_accept=0.9, **settings)
    model.sample_posterior_predictive(table, progressbar=False)
    return idata, [x.name for x in model.model.free_RVs]


def synthetic_control(**settings: Any) -> tuple[Any, list[str]]:
    import causalpy as cp

    result = cp.SyntheticControl(
        cp.load_data("sc"),
        70,
        control_units=list("abcdefg"),
        treated_units=["actual"],
        model=cp.pymc_models.WeightedSumFitter(sample_kwargs={"target_accept": 0.95, **settings}),
    )
    return result.idata, [x.name for x in result.model.free_RVs]


def difference_in_differences(**settings: Any) -> tuple[Any, list[str]]:
    import causalpy as cp

    result = cp.DifferenceInDifferences(
        cp.load_data("did"),
        formula="y ~ 1 + group*post_treatment",
        time_variable_name="t",
        group_variable_name="group",
        model=cp.pymc_models.LinearRegression(sample_kwargs=settings),
    )
    return result.idata, [x.name for x in result.model.free_RVs]


LIBRARIES: dict[str, list[Fit]] = {
    "pymc-marketing": [marketing_mix],
    "causalpy": [synthetic_control, difference_in_differences],
}


def compare(fit: Fit, draws: int) -> list[Any]:
    settings = {"draws": draws, "chains": 4, "cores": 1, "progressbar": False, "random_seed": 1}
    runs, seconds = [], []
    for context in (nullcontext, miis.default_step):
        with context():
            fit(**settings | {"draws": 10, "tune": 10})  # fills the compilers' caches
        with context():
            start = time.process_time()
            idata, names = fit(**settings)
        runs, seconds = [*runs, idata], [*seconds, time.process_time() - start]
    theirs, ours = (
        az.summary(runs[0], var_names=names, round_to="none"),
        miis.summary(runs[1], names),
    )
    gaps = ours["mean"].values - theirs["mean"].values
    z = np.abs(gaps / np.hypot(ours["mcse_mean"].values, theirs["mcse_mean"].values)).max()
    if not z < 4.5:
        raise SystemExit(f"{fit.__name__}: a mean differs by {z:.1f} errors.")
    plain = miis.summary(runs[1], names, method="mc")["ess_plain"].min()
    sizes = ((theirs["sd"] / theirs["mcse_mean"]) ** 2).min(), plain, ours["ess_mean"].min()
    return [fit.__name__, *map(study.number, [z, *seconds, *sizes])]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("library", choices=LIBRARIES)
    options = parser.parse_args(arguments)
    study.quieten()
    rows = [compare(fit, 200 if options.quick else 1000) for fit in LIBRARIES[options.library]]
    header = ["Model", "Worst z", "Their seconds", "Ours", "Their ESS", "Our draws'", "Our means'"]
    study.print_table("CPU seconds of the whole fit, and the least ESS", header, rows)


if __name__ == "__main__":
    main()
