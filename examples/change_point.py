"""When did a rate change? The year stays in the model as an integer, and gets probabilities."""

import numpy as np
import pymc as pm

import pymc_miis as miis


def main(draws: int = 1000) -> None:
    years = np.arange(1950, 2020)
    counts = np.random.default_rng(0).poisson(np.where(years < 1985, 3.0, 1.2))

    with pm.Model():
        change = pm.DiscreteUniform("change", years[0], years[-1])
        rate = pm.Exponential("rate", 0.5, shape=2)
        pm.Poisson("count", pm.math.switch(years < change, rate[0], rate[1]), observed=counts)
        idata = pm.sample(draws, step=miis.MIISGibbs())

    print(miis.summary(idata))
    print(miis.estimate(idata, {"before 1985": lambda p: p["change"] < 1985}).to_pandas())


if __name__ == "__main__":
    main()
