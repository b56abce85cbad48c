"""How much more precise than the draws' own are a contrast, a ratio and a prediction?

Each model of the gallery has one of each, of the sort that a paper on it would report. A prediction
is the expected outcome at some new rows. Precision is measured from the spread of separate runs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from scipy.stats import gmean

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import gallery


class Draws:
    """The posterior as plain arrays, with the axes (..., chain, draw)."""

    def __init__(self, posterior: dict) -> None:
        self._posterior = posterior

    def __getitem__(self, name: str) -> NDArray:
        return np.moveaxis(self._posterior[name].values, (0, 1), (-2, -1))


def at(*values: float) -> NDArray:
    return np.reshape(values, (-1, 1, 1))


def new_rows(weights: NDArray, chance: float | None = None) -> NDArray:
    """Return the linear predictor at five random rows: standard normal, or else dummies."""
    rng, shape = np.random.default_rng(0), (5, len(weights))
    return np.tensordot(
        rng.random(shape) < chance if chance else rng.normal(size=shape), weights, 1
    )


def concentration(p: Draws) -> NDArray:
    absorb, clear, volume = np.exp(p["mu"] + p["tau"] * p["z"][0])
    hours = at(1, 4, 12)
    return (
        4 * absorb / volume / (absorb - clear) * (np.exp(-clear * hours) - np.exp(-absorb * hours))
    )


def effects(p: Draws, name: str) -> NDArray:
    return p[f"sd_{name}"] * p[name][:5]


QUANTITIES = {
    "sleep_slopes": (
        lambda p: p["chol"][0] * (p["z"][0, 0] - p["z"][0, 1]),
        lambda p: p["beta"][1] / p["beta"][0],
        lambda p: p["beta"][0] + p["beta"][1] * at(3, 10, 14),
    ),
    "contraception_bambi": (
        lambda p: p["livch"][2] - p["livch"][0],
        lambda p: np.exp(p["urban"]),
        lambda p: expit(p["Intercept"] + p["age"] * 5 + p["urban"] + p["1|district"][:5]),
    ),
    "penicillin_crossed": (
        lambda p: effects(p, "sample")[0] - effects(p, "sample")[1],
        lambda p: p["sd_plate"] ** 2 / (p["sd_plate"] ** 2 + p["sd_sample"] ** 2 + p["sigma"] ** 2),
        lambda p: p["mu"] + effects(p, "plate") + effects(p, "sample"),
    ),
    "immunisation_nested": (
        lambda p: p["beta"][1] - p["beta"][2],
        lambda p: np.exp(p["beta"][3]),
        lambda p: expit(p["beta"][0] + p["beta"][1] + effects(p, "comm")),
    ),
    "lecturers_crossed": (
        lambda p: effects(p, "lecturer")[0] - effects(p, "lecturer")[1],
        lambda p: p["sd_lecturer"] / p["sd_student"],
        lambda p: p["beta"][0] + effects(p, "student") + effects(p, "lecturer"),
    ),
    "schools_zero_sum": (
        lambda p: p["school"][0] - p["school"][1],
        lambda p: p["tau"] ** 2 / (p["tau"] ** 2 + p["sigma"] ** 2),
        lambda p: p["beta"][0] + 1.5 * p["beta"][1] + p["school"][:5],
    ),
    "item_response": (
        lambda p: p["difficulty"][0] - p["difficulty"][1],
        lambda p: p["slope"][0] / p["slope"][1],
        lambda p: expit(p["slope"][:5] * (0.5 - p["difficulty"][:5])),
    ),
    "theophylline": (
        lambda p: p["tau"][2] * (p["z"][0, 2] - p["z"][1, 2]),
        lambda p: np.log(2) / np.exp(p["mu"][1]),
        concentration,
    ),
    "nile_level": (
        lambda p: p["level"][:28].mean(0) - p["level"][28:].mean(0),
        lambda p: p["step"] / p["sigma"],
        lambda p: p["level"][-1],
    ),
    "volatility": (
        lambda p: p["level"][-250:].mean(0) - p["level"][:250].mean(0),
        lambda p: np.exp(p["level"][-1] - p["level"][-250]),
        lambda p: np.exp(p["level"][-1] + at(1, 5, 20) * p["step"] ** 2 / 2),
    ),
    "volatility_regimes": (
        lambda p: p["sd"][1] - p["sd"][0],
        lambda p: p["leave"][1] / p["leave"][0],
        lambda p: (p["leave"][::-1] * p["sd"] ** 2).sum(0) / p["leave"].sum(0),
    ),
    "salaries_horseshoe": (
        lambda p: p["beta"][1] - p["beta"][5],
        lambda p: np.exp(p["beta"][1]),
        lambda p: new_rows(p["beta"]),
    ),
    "crime_selection": (
        lambda p: p["used"][2] * p["slope"][2] - p["used"][12] * p["slope"][12],
        lambda p: np.exp(p["used"][12] * p["slope"][12]),
        lambda p: new_rows(p["used"] * p["slope"]),
    ),
    "wages_regression": (
        lambda p: p["beta"][15] - p["beta"][11],
        lambda p: p["beta"][0] / p["beta"][5],
        lambda p: np.exp(p["a"] + new_rows(p["beta"], 0.08)),
    ),
}
KINDS = ("Contrast", "Ratio", "Prediction")


def functions(name: str) -> dict:
    return {
        kind: lambda p, f=f: np.moveaxis(f(Draws(p)), (-2, -1), (0, 1))
        for kind, f in zip(KINDS, QUANTITIES[name], strict=True)
    }


def replicate(name: str, count: int, draws: int) -> list[float]:
    """Return each kind's gain, that by the error bars, and the error bar over the true error."""
    model, f, found = gallery.MODELS[name]()[0], functions(name), []
    step = miis.MIISGibbs(model=model)
    for run in study.replicate_runs(step, model, draws, count, seed=2, chains=2, batch=2):
        found.append([miis.estimate(run, f, method=method) for method in ("mc", "cv")])
    gains, claimed, honesty = [], [], []
    for kind in KINDS:
        stats = np.array([[x[kind].values.reshape(-1, 3) for x in pair] for pair in found])
        spread, errors = stats[..., 0].var(axis=0, ddof=1), np.mean(stats[..., 1] ** 2, axis=0)
        gains.append(gmean(spread[0] / spread[1]))
        claimed.append(gmean(errors[0] / errors[1]))
        honesty.append(gmean(errors[1] / spread[1]) ** 0.5)
    return [*gains, gmean(claimed), gmean(honesty)]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, replicates=12)
    parser.add_argument("cases", nargs="*", default=list(QUANTITIES))
    options = parser.parse_args(arguments)
    study.quieten()
    count, draws = (3, 100) if options.quick else (options.replicates, 1000)
    found = study.run_jobs(replicate, [(x, count, draws) for x in options.cases], options.jobs)
    labels = [*options.cases, "Geometric mean"]
    rows = [[x, *map(study.number, y)] for x, y in zip(labels, [*found, gmean(found)], strict=True)]
    header = ["Model", *KINDS, "All, by the error bars", "Error bar over true error"]
    study.print_table("The plain estimate's variance over the default's", header, rows)


if __name__ == "__main__":
    main()
