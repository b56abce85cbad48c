import logging
import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest


@pytest.fixture(autouse=True)
def _quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)
