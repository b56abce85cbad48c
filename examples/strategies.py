"""See what warm-up chose for the eight schools of Rubin (1981), and then overrule it."""

import pymc as pm

import pymc_miis as miis


def main(draws: int = 1000) -> None:
    scores = [28, 8, -3, 7, -1, 1, 18, 12]
    errors = [15, 10, 16, 11, 9, 11, 10, 18]

    with pm.Model():
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfNormal("tau", 5)
        pm.Normal("score", mu + tau * pm.Normal("z", shape=8), errors, observed=scores)
        chosen = pm.sample(draws, step=miis.MIISGibbs(), chains=2)
        forced = pm.sample(draws, step=miis.MIISGibbs(strategies="nuts"), chains=2)

    print(miis.diagnose(chosen, show="choice").to_string())
    for idata in (chosen, forced):
        print(miis.summary(idata, var_names=["mu", "tau"]).to_string())


if __name__ == "__main__":
    main()
