import logging
import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A step that fell back to a plainer path would hide a bug. Child processes inherit this.
os.environ["PYMC_MIIS_FALLBACK"] = "0"

import pytest
from pytensor.compile.mode import Mode

import pymc_miis as miis


@pytest.fixture(autouse=True)
def _quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    logging.getLogger("pymc.stats.convergence").setLevel(logging.WARNING)


@pytest.fixture
def no_fields(monkeypatch):
    """Leave a model to the moves that would run if its field did not pay."""
    for step in (miis.MIISGibbs, miis.MIIS):
        monkeypatch.setitem(step.__init__.__kwdefaults__, "strategies", {"latent_gaussian": False})


@pytest.fixture(params=["auto", "pytensor"])
def backend(request, monkeypatch):
    """Make each back end in turn the default of the steps, without waiting for compilers."""
    options = {"backend": request.param}
    if request.param == "pytensor":
        options["compile_kwargs"] = {"mode": Mode(linker="py", optimizer=None)}
    for step in (miis.MIISGibbs, miis.MIIS, miis.MIISRandomWalk):
        monkeypatch.setattr(step.__init__, "__kwdefaults__", step.__init__.__kwdefaults__ | options)
