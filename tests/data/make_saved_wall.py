"""Save a field with a steep wall. The kept file is from version 0.2.0, which has no audit."""

from pathlib import Path

import pymc as pm

import pymc_miis as miis
from pymc_miis.record.format import FORMAT_VERSION

with pm.Model():
    z = pm.Normal("z", shape=5)
    pm.LogNormal("s", 0, 0.2)
    pm.Potential("floor", -1e7 * pm.math.maximum(0, -1.8 - z[0]) ** 2)
    step = miis.MIISGibbs(store="moments")
    idata = pm.sample(250, chains=2, cores=1, step=step, random_seed=1)
idata.to_netcdf(Path(__file__).with_name(f"format_{FORMAT_VERSION}_wall.nc"), engine="h5netcdf")
