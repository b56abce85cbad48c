"""Selections and reorderings along the model's own dims."""

import numpy as np
import pymc as pm
import pytest

import pymc_miis as miis
from tests.helpers import METHODS, assert_means, sample

SD = np.exp(0.09)
CHOICES = {
    "reversed": slice(None, None, -1),
    "two swapped": [1, 0, 2, 3, 4, 5, 6, 7],
    "some": [6, 2],
    "one": 3,
    "repeated": [0, 0, 1, 1, 2, 2, 3, 3],
}


def spaced(means, store="auto"):
    with pm.Model(coords={"g": list("abcdefgh")}):
        pm.Normal("x", means, pm.LogNormal("t", 0, 0.3), dims="g")
        return sample(miis.MIISGibbs(store=store))


@pytest.fixture(scope="module", params=["particles", "moments"])
def idata(request):
    return spaced(10 * np.arange(8), request.param)


def check(idata, means, functions=None):
    for method in METHODS:
        try:
            table = miis.summary(idata, ["x"], method=method)
        except ValueError as error:
            assert method == "rb" and "no longer what the step left" in str(error)
            continue
        assert_means(idata, {"x": means}, methods=[method])
        assert table["ess_plain"].min() > 500
        np.testing.assert_allclose(table["sd"], SD, rtol=0.12)
        np.testing.assert_allclose((table["lower"] + table["upper"]) / 2, means, atol=0.3)


@pytest.mark.parametrize("choice", CHOICES)
def test_a_choice_of_coordinates_gives_right_estimates_or_an_error(idata, choice):
    chosen, means = idata.isel(g=CHOICES[choice], missing_dims="ignore"), 10.0 * np.arange(8)
    check(chosen, means[CHOICES[choice]])
    square = {"square": lambda p: p["x"] ** 2}
    assert_means(chosen, {"square": means[CHOICES[choice]] ** 2 + SD**2}, square, ["cv"], 500)


def test_a_reordering_is_seen_in_draws_that_lie_far_from_zero():
    means = 1e10 + 2.0 * np.arange(8)
    turned = spaced(means).isel(g=CHOICES["reversed"], missing_dims="ignore")
    check(turned, means[::-1])


def test_transposed_dims_of_one_length():
    means = np.array([[0.0, 10], [20, 30]])
    with pm.Model(coords={"a": [0, 1], "b": [0, 1]}):
        pm.Normal("x", means, pm.LogNormal("t", 0, 0.3), dims=("a", "b"))
        idata = sample(miis.MIISGibbs())
    posterior = idata["posterior"]["x"].transpose("chain", "draw", "b", "a").to_dataset()
    turned = {"posterior": posterior, "sample_stats": idata["sample_stats"]}
    assert_means(turned, {"x": means.T}, least_ess=500)
    np.testing.assert_allclose(miis.summary(turned, method="rb")["sd"], SD, rtol=0.12)


def test_a_label_that_never_changed_does_not_get_anothers_chance():
    chances = np.array([1e-6, 1e-4])
    with pm.Model(coords={"g": ["rarer", "rare"]}):
        pm.Bernoulli("on", chances, dims="g")
        turned = sample(miis.MIISGibbs(), 200).isel(g=[1, 0], missing_dims="ignore")
    assert_means(turned, {"on": chances[::-1]}, methods=["rb", "cv"], least_ess=-1)
