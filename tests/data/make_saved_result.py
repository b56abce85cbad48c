"""Save a small result in the current format. Never overwrite that of a released version."""

from pathlib import Path

import pymc as pm

import pymc_miis as miis
from pymc_miis.record.format import FORMAT_VERSION

with pm.Model():
    rate, label = pm.Gamma("rate", 3, 1), pm.Bernoulli("label", 0.7)
    steps = [miis.MIISGibbs([rate, label], n_particles=4)]
    steps.append(miis.MIISRandomWalk([pm.Normal("wide", shape=2)], store="moments"))
    idata = pm.sample(60, tune=100, chains=2, cores=1, step=steps, random_seed=1)
idata.to_netcdf(Path(__file__).with_name(f"format_{FORMAT_VERSION}.nc"), engine="h5netcdf")
