"""Sample with the copy of the package in the working directory."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path.cwd()))

import pymc as pm

import pymc_miis as miis

assert Path(miis.__file__).is_relative_to(Path.cwd())
with pm.Model():
    pm.Gamma("x", 3, 1)
    idata = pm.sample(step=miis.MIISGibbs(), chains=2, cores=1, progressbar=False, random_seed=1)
row = miis.summary(idata).loc["x"]
assert abs(row["mean"] - 3) < 5 * row["mcse_mean"] < 0.1, row
