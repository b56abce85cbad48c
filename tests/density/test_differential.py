"""A quick part of the differential test, and the proof that the whole is complete."""

from collections import Counter

import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_miis import _compat
from pymc_miis.graph import rules
from pymc_miis.native import functions
from tests.density import differential
from tests.density.differential_cases import (
    CASES,
    DISTRIBUTIONS,
    LEFT_OUT,
    REAL_OPS,
    WHOLE_OPS,
    real,
)
from tests.graphs import BACKENDS
from tests.helpers import SEED

QUICK = [
    "Beta as prior",
    "Bernoulli, logit as likelihood",
    "Poisson as likelihood",
    "StudentT as likelihood",
    *(
        f"real Op: {name}"
        for name in (
            "clip", "casts", "underflow", "comparison with NaN", "log of sigmoid", "softmax",
            "zero times NaN", "wrapped graph", "log determinant",
        )
    ),
    *(f"whole Op: {name}" for name in WHOLE_OPS),
]  # fmt: skip


@pytest.mark.parametrize("name", QUICK)
def test_agrees_with_pymc(name):
    backends = BACKENDS if name.startswith(("whole", "Beta")) else ["auto"]
    assert differential.run_case(name, backends, SEED, Counter()) == []


def test_a_broken_rule_is_caught(monkeypatch):
    monkeypatch.setitem(rules._RENAMED, "ceil", "floor")
    assert "real Op: ceil" in CASES
    assert differential.run_case("real Op: ceil", ["auto"], SEED, Counter())


def test_no_distribution_is_left_out_silently():
    covered = {name.partition(",")[0] for name in DISTRIBUTIONS}
    assert covered | set(LEFT_OUT) == set(pm.distributions.__all__)


def test_every_native_function_has_a_case():
    with pm.Model():
        x, y = real(3), real(3)
    outputs = [pt.as_tensor(build(x, y)) for build in REAL_OPS.values()]
    scalars = filter(None, map(_compat.scalar_op, _compat.operations(outputs)))
    covered = {rules._function_name(scalar) for scalar in scalars}
    native = {*functions._FUNCTIONS, *functions._INTRINSICS, *functions._C_LIBRARY}
    assert native - covered == {"normal_distance"}  # which no Op translates to
