"""Markov interacting importance samplers for PyMC, and precise estimates from their particles."""

from pymc_miis.estimators.labelled import control_coefficients, estimate, summary
from pymc_miis.estimators.weighted import particles, quantiles
from pymc_miis.proposals.base import Conditional, Kernel, MetropolisKernel, Proposal
from pymc_miis.proposals.eis import EIS, Defensive
from pymc_miis.steps.public import MIIS, MIISGibbs, MIISRandomWalk

__version__ = "0.1.0"

__all__ = [
    "EIS",
    "MIIS",
    "Conditional",
    "Defensive",
    "Kernel",
    "MIISGibbs",
    "MIISRandomWalk",
    "MetropolisKernel",
    "Proposal",
    "control_coefficients",
    "estimate",
    "particles",
    "quantiles",
    "summary",
]
