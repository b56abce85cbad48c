"""The compiled kernel against a plain reference, and the designs that feed it."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_miis import kernel
from pymc_miis.proposals import quadratic, schemes, transport


def reference(points, log_density, log_correction, uniforms):
    log_weights = np.nan_to_num(log_density + log_correction, nan=-np.inf, neginf=-np.inf)
    weights = special.softmax(log_weights, axis=1)
    pick = np.array([np.searchsorted(np.cumsum(w), u) for w, u in zip(weights, uniforms)])  # noqa: B905
    mean = np.einsum("gdn,gn->gd", points, weights)
    variance = np.einsum("gdn,gn->gd", (points - mean[..., None]) ** 2, weights)
    return weights, pick, points[np.arange(len(points)), :, pick], mean, variance


@pytest.mark.parametrize("count", [2, 5, 12])
def test_compiled_kernel_matches_the_reference(count):
    rng, n_groups = np.random.default_rng(count), 300
    points, slot = rng.normal(size=(n_groups, 3, count)), rng.integers(count, size=n_groups)
    density, correction = rng.normal(-1e4, 3, size=(2, n_groups, count))
    fresh = np.arange(count) != slot[:, None]
    density[fresh & (rng.random(density.shape) < 0.1)] = -np.inf
    density[fresh & (rng.random(density.shape) < 0.1)] = np.nan
    uniforms, edge = rng.random(n_groups), np.full((n_groups, 3), np.inf)
    weights, pick, value, mean, variance = reference(points, density, correction, uniforms)
    found = kernel.weigh(points, density, correction, slot, uniforms, edge)
    np.testing.assert_allclose(found[0], weights, rtol=1e-10)
    np.testing.assert_array_equal(found[1], pick)
    np.testing.assert_array_equal(found[2], value)
    np.testing.assert_array_equal(found[3], pick != slot)
    np.testing.assert_allclose(found[4], 1 / (weights**2).sum(axis=1))
    assert found[6] == np.isnan(density).sum()
    rows = np.repeat(np.arange(n_groups), 3)
    moments = kernel.weighted_moments(points.reshape(-1, count), found[0], rows)
    np.testing.assert_allclose(moments, [mean.ravel(), variance.ravel()], atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 4, 6])
@pytest.mark.parametrize("scheme", schemes.SCHEMES)
def test_designs_have_the_right_marginals_and_strata(scheme, count):
    rng = np.random.default_rng(count)
    retained = rng.random(20_000)
    from_normals = special.ndtr(schemes.normals(scheme, special.ndtri(retained), count, rng))
    for design in (schemes.uniforms(scheme, retained, count, rng), from_normals):
        np.testing.assert_allclose(design[:, 0], retained)
        assert min(stats.kstest(column, "uniform").pvalue for column in design.T) > 1e-4
        if scheme == "stratified":
            assert np.all(np.sort((design * count).astype(int)) == np.arange(count))
        if schemes.is_mirrored(scheme, count):
            np.testing.assert_allclose(design[:, count // 2 :], 1 - design[:, : count // 2])


@pytest.mark.parametrize("tail", [0.01, 0.3])
def test_transport_inverts_and_reports_its_jacobian(tail):
    rng = np.random.default_rng(0)
    centre, z = rng.normal(size=(2, 4, 3))
    root = np.linalg.cholesky(stats.wishart(6, np.eye(3)).rvs(4, random_state=rng))

    def forward(z):
        return transport.from_normal(np.ascontiguousarray(z[..., None]), 1, centre, root, 1.2, tail)

    def log_density(z):
        steps = [forward(z + x)[0] - forward(z - x)[0] for x in 1e-6 * np.eye(3)]
        return -(z**2).sum(axis=1) / 2 - np.linalg.slogdet(np.concatenate(steps, axis=2))[1]

    back = transport.to_normal(forward(3 * z)[0][..., 0], centre, root, 1.2, tail)
    np.testing.assert_allclose(back, 3 * z, rtol=1e-11)
    difference = (forward(z)[1] - forward(2 * z)[1])[:, 0]
    np.testing.assert_allclose(difference, log_density(2 * z) - log_density(z), atol=1e-6)


@pytest.mark.parametrize("design", [quadratic.star(3, True), quadratic.scatter(3)])
def test_one_newton_step_recovers_a_gaussian(design):
    rng = np.random.default_rng(1)
    precision, other = stats.wishart(6, np.eye(3)).rvs(2, random_state=rng)
    peak, centre, frame = *rng.normal(size=(2, 1, 3)), np.linalg.cholesky(other)[None]
    offsets = design.place(centre, quadratic.axes_of(frame)) - peak[..., None]
    values = -0.5 * np.einsum("gin,ij,gjn->gn", offsets, precision, offsets)
    found, root, _ = quadratic.newton(design.fit(values), centre, frame, False, frame, np.inf)
    np.testing.assert_allclose(found, peak)
    np.testing.assert_allclose(root[0] @ root[0].T, precision)
