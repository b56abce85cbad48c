"""Keep the values that warm-up has paid for, and refit each mode's flow to them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.samplers.black_box.climb import Peak
from pymc_miis.samplers.black_box.fitting import Fitter
from pymc_miis.samplers.black_box.flow import Flow
from pymc_miis.samplers.black_box.loss import Batch
from pymc_miis.samplers.black_box.mixture import Mixture, Mode, log_sum_exp

_GOOD_FIT = 0.75  # an effective share of the points; the guards alone cost a tenth
_MOST_FLOWS = 8
_PATCH_WIDTH, _PATCH_MASS = 0.3, 0.05  # first guesses, as shares of a mode's
_SLIGHT_GAIN = 0.03  # in the loss, which is about half the variance of a log weight
_LEAST_RESPONSIBILITY = np.log(0.01)
_FEWEST_POINTS = 4
_WORK = 1600  # iterations of a fit, times the size
_TRIAL = 0.25  # the share of them that each start gets
_N_MOMENT_DRAWS = 1000
_RUNAWAY = 100.0  # sds of the last fit


def effective_share(log_weights: NDArray, log_counts: NDArray | float = 0.0) -> float:
    """Return Kish's effective sample size per point, where a point may count for more or less."""
    logs = [
        log_sum_exp(log_counts + x)
        for x in (np.zeros(len(log_weights)), log_weights, 2 * log_weights)
    ]
    return float(np.nan_to_num(np.exp(2 * logs[1] - logs[0] - logs[2])))


class Learner:
    """Begins with Laplace's approximation at each peak.

    Attributes
    ----------
    is_settled
        Whether the fit is good, and more values would hardly improve it.
    is_poor
        Whether the newest values found some mode's fit poor.
    """

    def __init__(self, peaks: Sequence[Peak], rng: np.random.Generator) -> None:
        flows = [Flow(peak.point, peak.axes) for peak in peaks]
        modes = (Mode(x, x, peak.log_mass) for x, peak in zip(flows, peaks, strict=True))
        self.mixture, self._rng = Mixture(tuple(modes)), rng
        self.batches: list[Batch] = []
        self.is_settled, self.is_poor, self._n_fitted = False, False, 0

    def add(self, batch: Batch) -> None:
        """Keep the points, but for any that has overflowed."""
        self.batches.append(Batch(*(x[batch.log_proposals > -np.inf] for x in batch)))

    @property
    def is_due(self) -> bool:
        """Whether enough is new to be worth a fit."""
        counts = [len(batch.points) for batch in self.batches]
        return sum(counts[self._n_fitted :]) > 0.25 * sum(counts)

    def refit(self) -> None:
        """Make one step of EM."""
        points = np.vstack([batch.points for batch in self.batches])
        edges = np.cumsum([len(batch.points) for batch in self.batches])[:-1]
        fit = Mixture(self.mixture.modes, power=1.0)
        responsibilities = np.split(fit.log_responsibilities(points), edges)
        newest, modes = _joined(self.batches[self._n_fitted :]), []
        self.is_settled, self.is_poor = True, False
        log_fits = fit.log_density(newest.points)
        for number, mode in enumerate(fit.modes):
            own = [x[:, number] for x in responsibilities]
            log_shares = np.concatenate(own[self._n_fitted :])
            log_weights = newest.log_densities + log_shares - newest.log_proposals
            log_counts = log_shares + log_fits - newest.log_proposals
            is_good = effective_share(newest.log_densities - log_fits, log_counts) > _GOOD_FIT
            parts = list(map(_part, self.batches, own))
            if np.isfinite(log_weights[log_shares > _LEAST_RESPONSIBILITY]).any():
                log_mass = log_sum_exp(log_weights) - np.log(len(log_weights))
                mode = self._refitted(mode._replace(log_mass=float(log_mass)), parts, is_good)
            self.is_poor |= not (is_good or mode.is_patch)
            modes.append(mode)
        self.is_settled &= not self.is_poor
        self.mixture, self._n_fitted = Mixture(tuple(modes)), len(self.batches)

    def _refitted(self, mode: Mode, parts: list[Batch], is_good: bool) -> Mode:
        usable = [x for x in parts if np.isfinite(x.log_densities).sum() >= _FEWEST_POINTS]
        if len(usable) < 2:
            return mode
        fitter = Fitter(usable)
        starts = [mode.flow] + ([] if is_good else fitter.fresh_flows(mode.plain))
        iterations = _WORK // max(len(mode.flow.centre), 5)
        tried = [fitter.improved(flow, round(_TRIAL * iterations)) for flow in starts]
        fit = fitter.improved(min(tried, key=lambda x: x.loss).flow, iterations)
        self.is_settled &= tried[0].loss + tried[0].gain - fit.loss < _SLIGHT_GAIN or mode.is_patch
        latent = self._rng.standard_normal((_N_MOMENT_DRAWS, len(mode.flow.centre)))
        white = mode.plain.whitened(fit.flow.from_latent(latent)).T
        # The loss sees only the points, so a fit to few of them may put its mass anywhere.
        if not np.quantile(np.abs(white), 0.9, axis=0).max() < _RUNAWAY:
            return mode
        plain = _moments(mode.plain, white, latent) if fit.flow.layers else fit.flow
        return mode._replace(flow=fit.flow, plain=plain)

    def gap(self) -> Peak | None:
        """If the fit is poor, return the point that adds most to the variance of its weights."""
        # An early point would seem to matter for ever, just because it was so unlikely a draw.
        seen = _joined(self.batches[len(self.batches) // 2 :])
        log_fits = Mixture(self.mixture.modes, power=1.0).log_density(seen.points)
        log_weights, log_counts = seen.log_densities - log_fits, log_fits - seen.log_proposals
        if (
            effective_share(log_weights, log_counts) > _GOOD_FIT
            or len(self.mixture.modes) >= _MOST_FLOWS
        ):
            return None
        worst = np.nanargmax(log_counts + 2 * log_weights)
        nearest = self.mixture.log_responsibilities(seen.points[worst, None]).argmax()
        axes = _PATCH_WIDTH * self.mixture.modes[nearest].plain.axes
        return Peak(seen.points[worst], seen.log_densities[worst], axes)

    def patch(self, gap: Peak) -> None:
        """Add a flow there. This is incremental mixture sampling (Raftery and Bao, 2010)."""
        flow, modes = Flow(gap.point, gap.axes), self.mixture.modes
        log_mass = max(mode.log_mass for mode in modes) + np.log(_PATCH_MASS)
        self.mixture = Mixture((*modes, Mode(flow, flow, log_mass, is_patch=True)))
        self.is_settled = False


def _joined(batches: Sequence[Batch]) -> Batch:
    return Batch(*map(np.concatenate, zip(*batches, strict=True)))


def _part(batch: Batch, log_responsibilities: NDArray) -> Batch:
    """Return the points that belong to one mode, with its part of their density."""
    own = log_responsibilities > _LEAST_RESPONSIBILITY
    log_densities = batch.log_densities[own] + log_responsibilities[own]
    return Batch(batch.points[own], log_densities, batch.log_proposals[own])


def _moments(frame: Flow, white: NDArray, latent: NDArray) -> Flow:
    """Return the Gaussian with the mean and covariance of a flow's draws, given in `frame`."""
    white = np.clip(np.nan_to_num(white), -_RUNAWAY, _RUNAWAY)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(white.T)) + 1e-9 * np.eye(white.shape[1]))
    # The latent draws' own error is nearly that of their images, and is taken out.
    noise = np.linalg.cholesky(np.atleast_2d(np.cov(latent.T)))
    axes = np.linalg.solve(noise.T, root.T) @ frame.axes
    return Flow(frame.centre + white.mean(axis=0) @ frame.axes, axes)
