"""Fit the mixed logit of the VerbAgg data: 316 people, 1,590 unknowns, no settings."""

import pymc as pm

import pymc_miis as miis
from examples.models import verbagg

if __name__ == "__main__":
    with verbagg():
        step = miis.MIISGibbs()
        print(step)
        idata = pm.sample(step=step, chains=4, compute_convergence_checks=False)
    print(miis.summary(idata, var_names=["beta", "sigma"]).round(4).to_string())
