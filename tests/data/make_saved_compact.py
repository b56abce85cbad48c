"""Save a small compact result in the current format. Never overwrite that of a released version."""

from pathlib import Path

import arviz as az

import pymc_miis as miis
from pymc_miis.record.compacted import COMPACT_VERSION
from pymc_miis.record.format import FORMAT_VERSION

here = Path(__file__).parent
full = az.from_netcdf(here / f"format_{FORMAT_VERSION}.nc", engine="h5netcdf")
miis.compact(full).to_netcdf(here / f"compact_{COMPACT_VERSION}.nc", engine="h5netcdf")
