"""Markov interacting importance samplers for PyMC, and precise estimates from their particles."""

from pymc_miis import _versions
from pymc_miis.compaction import compact
from pymc_miis.diagnostics.table import diagnose
from pymc_miis.estimators.labelled import control_coefficients, estimate
from pymc_miis.estimators.tables import summary
from pymc_miis.estimators.weighted import particles, quantiles
from pymc_miis.plots.checks import plot_density, plot_gain, plot_running, plot_weights
from pymc_miis.plots.results import plot_band, plot_forest
from pymc_miis.record.recovery import recover

__version__ = "0.3.0"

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
    "compact",
    "control_coefficients",
    "default_step",
    "diagnose",
    "estimate",
    "log_evidence",
    "loo",
    "particles",
    "plot_band",
    "plot_density",
    "plot_forest",
    "plot_gain",
    "plot_running",
    "plot_weights",
    "quantiles",
    "recover",
    "summary",
]

# Only sampling needs PyMC's and PyTensor's inner parts. If one has moved, results stay readable.
try:
    from pymc_miis.comparison.evidence.public import log_evidence
    from pymc_miis.comparison.leave_out.public import loo
    from pymc_miis.samplers.base.proposal import Conditional, Kernel, MetropolisKernel, Proposal
    from pymc_miis.samplers.custom.eis import EIS, Defensive
    from pymc_miis.steps.default import default_step
    from pymc_miis.steps.public import MIIS, MIISGibbs, MIISRandomWalk
except Exception as _error:
    for _name in set(__all__) - set(globals()):
        globals()[_name] = _versions.unavailable(_name, _error)
