"""Is `diagnose` silent on healthy runs of the gallery, and does it speak on unhealthy ones?

Each model runs with the default warm-up, and with that cut short. ArviZ judges the health of every
free element: a run is unhealthy at an R-hat above 1.05 or a bulk ESS under 100.
"""

import arviz as az
import numpy as np

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import gallery

WARM_UPS = (300, 8, 0)
_MOST_ELEMENTS = 400  # of one variable, since ArviZ takes them one at a time


def judge(name: str, draws: int) -> list[str]:
    model, cells = gallery.MODELS[name]()[0], [name]
    step = miis.MIISGibbs(model=model)
    for tune in WARM_UPS:
        run = study.sample(step, model, draws, 2, tune=tune, random_seed=1)
        flat = [run["posterior"][x.name].values.reshape(2, draws, -1) for x in model.free_RVs]
        every = [x for each in flat for x in np.moveaxis(each, 2, 0)[:_MOST_ELEMENTS]]
        series = [x for x in every if np.ptp(x)]
        r_hat = np.nanmax([float(az.rhat(1.0 * x)) for x in series] or [np.inf])
        ess = np.nanmin([float(az.ess(1.0 * x)) for x in series] or [0])
        # ArviZ gives a constant its full ESS. A label may be certain, but a real number is frozen.
        if any(x.dtype.kind == "f" and not np.ptp(x) for x in every):
            ess = 1.0
        health = "healthy" if r_hat <= 1.05 and ess >= 100 else "unhealthy"
        speaks = "speaks" if "".join(miis.diagnose(run)["advice"]) else "silent"
        cells.append(f"{health} ({r_hat:.2f}, {ess:.0f}), {speaks}")
    study.progress(" | ".join(cells))
    return cells


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("models", nargs="*", default=list(gallery.MODELS))
    options = parser.parse_args(arguments)
    study.quieten()
    rows = [judge(name, 100 if options.quick else 1000) for name in options.models]
    header = ["Model", *(f"tune={x}" for x in WARM_UPS)]
    study.print_table("Health (R-hat, ESS), and the advice", header, rows)


if __name__ == "__main__":
    main()
