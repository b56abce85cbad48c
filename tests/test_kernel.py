"""The compiled kernel against a plain NumPy one, and the designs and maps that feed it."""

import copy

import numpy as np
import pytest
from scipy import special, stats

from pymc_miis import kernel
from pymc_miis.adaptation import quadratic
from pymc_miis.native.calls import routine
from pymc_miis.native.random import Random
from pymc_miis.native.structs import Floats3, Struct
from pymc_miis.samplers.base import designs
from pymc_miis.samplers.importance import tukey


def reference(points, log_density, log_correction, slot, uniforms):
    """The kernel in plain NumPy: return the weights, the picks and the new values."""
    log_weights = np.nan_to_num(log_density + log_correction, nan=-np.inf, neginf=-np.inf)
    weights, groups = special.softmax(log_weights, axis=1), np.arange(len(points))
    totals = np.cumsum(weights, axis=1)
    pick = (totals <= uniforms[:, None]).sum(axis=1)
    return weights, pick, points[groups, :, pick]


def make_cloud(n_groups, size, count, rng):
    elements = rng.permutation(n_groups * size).reshape(n_groups, size)
    edge = np.full(elements.shape, np.inf)
    return kernel.Cloud(np.zeros(elements.size), elements, edge, Random(rng), count)


@pytest.mark.parametrize("count", [2, 5, 12])
def test_compiled_kernel_matches_the_reference(count):
    rng, n_groups = np.random.default_rng(count), 300
    cloud = make_cloud(n_groups, 3, count, rng)
    points, slot = rng.normal(size=(n_groups, 3, count)), rng.integers(count, size=n_groups)
    density, correction = rng.normal(-1e4, 3, size=(2, n_groups, count))
    fresh = np.arange(count) != slot[:, None]
    density[fresh & (rng.random(density.shape) < 0.1)] = -np.inf
    density[fresh & (rng.random(density.shape) < 0.1)] = np.nan
    uniforms = copy.deepcopy(cloud.random.generator).random(n_groups)
    weights, pick, value = reference(points, density, correction, slot, uniforms)
    cloud.points[...], cloud.slot[...] = points, slot
    cloud.log_density[...], cloud.log_correction[...] = density, correction
    cloud.update()
    np.testing.assert_allclose(cloud.weights, weights, rtol=1e-10)
    np.testing.assert_array_equal(cloud.pick, pick)
    np.testing.assert_array_equal(cloud.state[cloud.elements], value)
    np.testing.assert_array_equal(cloud.moved, pick != slot)
    np.testing.assert_allclose(cloud.weight_ess, 1 / (weights**2).sum(axis=1))
    assert cloud.n_invalid == np.isnan(density).sum()
    retained = points[np.arange(n_groups), :, slot, None]
    np.testing.assert_array_equal(cloud.points, np.where(weights[:, None] > 0, points, retained))


def test_the_far_pick_keeps_the_weights():
    rng, weights = np.random.default_rng(0), np.array([0.05, 0.3, 0.0, 0.1, 0.25, 0.1, 0.15, 0.05])
    cloud = make_cloud(50_000, 1, 8, rng)
    starts = rng.choice(8, len(cloud.slot), p=weights)
    # Seen from any start, this order keeps the halves of the tree together.
    order = starts[:, None] ^ np.arange(8)
    with np.errstate(divide="ignore"):
        cloud.log_density[...], cloud.picks_far = np.log(weights)[order], True
    cloud.update()
    counts = np.bincount(starts ^ cloud.pick)[weights > 0]
    assert stats.chisquare(counts, len(starts) * weights[weights > 0]).pvalue > 1e-4
    assert np.mean(cloud.pick >= 4) == pytest.approx(0.9, abs=0.01)


class Harness(Struct):
    design: designs.Design
    map: tukey.TukeyH
    values: Floats3

    @routine
    def normals(self):
        designs.draw_normals(self.design)
        designs.mirror(self.design)
        return 0

    @routine
    def forward(self):
        tukey.from_normal(self.map, self.values)
        return 0

    @routine
    def backward(self):
        tukey.to_normal(self.map, self.values[0])
        return 0


@pytest.mark.parametrize("count", [2, 3, 4, 6])
@pytest.mark.parametrize("scheme", designs.SCHEMES)
def test_designs_have_the_right_marginals_and_strata(scheme, count):
    rng, harness = np.random.default_rng(count), Harness()
    retained = rng.random(20_000)
    harness.design = designs.Design(scheme, count, retained.size, Random(rng))
    harness.design.values[0] = special.ndtri(retained)
    harness.normals()
    for design in (special.ndtr(harness.design.values.T), harness.design.uniforms(retained)):
        np.testing.assert_allclose(design[:, 0], retained)
        assert min(stats.kstest(column, "uniform").pvalue for column in design.T) > 1e-4
        if scheme == "stratified":
            assert np.all(np.sort((design * count).astype(int)) == np.arange(count))
        if designs.is_mirrored(scheme, count):
            np.testing.assert_allclose(design[:, count // 2 :], 1 - design[:, : count // 2])


@pytest.mark.parametrize("tail", [0.01, 0.3])
def test_tukeys_h_inverts_and_reports_its_jacobian(tail):
    z, harness = np.random.default_rng(0).normal(size=(3, 4)), Harness()
    harness.map = tukey.TukeyH(
        designs.Design("independent", 1, 12, Random(np.random.default_rng())), np.zeros((4, 1))
    )
    harness.map.scale, harness.map.tail = 1.2, tail

    def forward(z):
        harness.values = z[None].copy()
        harness.forward()
        return harness.values[0], harness.map.log_correction[0].copy()

    def log_density(z):
        steps = [forward(z + x)[0] - forward(z - x)[0] for x in 1e-6 * np.eye(3)[..., None]]
        return -(z**2).sum(axis=0) / 2 - np.linalg.slogdet(np.transpose(steps))[1]

    forward(3 * z)
    harness.backward()
    np.testing.assert_allclose(harness.values[0], 3 * z, rtol=1e-11)
    difference = forward(z)[1] - forward(2 * z)[1]
    np.testing.assert_allclose(difference, log_density(2 * z) - log_density(z), atol=1e-6)


@pytest.mark.parametrize("stencil", [quadratic.star(3, True), quadratic.scatter(3)])
def test_one_newton_step_recovers_a_gaussian(stencil):
    rng, newton = np.random.default_rng(1), quadratic.Newton(3, 1)
    precision, other = stats.wishart(6, np.eye(3)).rvs(2, random_state=rng)
    peak, centre, frame = *rng.normal(size=(2, 1, 3)), np.linalg.cholesky(other)[None]
    offsets = stencil.place(centre, quadratic.axes_of(frame)) - peak[..., None]
    values = -0.5 * np.einsum("gin,ij,gjn->gn", offsets, precision, offsets)
    newton.coefficients, newton.start = stencil.fit(values).T, centre.T
    newton.frame = newton.typical = quadratic.groups_last(frame)
    newton.solve()
    np.testing.assert_allclose(newton.peak.T, peak)
    np.testing.assert_allclose(newton.root[..., 0] @ newton.root[..., 0].T, precision)
