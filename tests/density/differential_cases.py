"""The models of the differential test. Each case is a function that fills the model in context."""

import functools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad, grad_clip, grad_scale, zero_grad
from pytensor.ifelse import ifelse
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable
from pytensor.tensor.signal import convolve1d
from scipy import sparse


def real(shape: int | tuple[int, ...] = ()) -> TensorVariable:
    """Add a parameter whose prior has light enough tails to leave the other terms visible."""
    name = f"parameter{len(pm.Model.get_context().free_RVs)}"
    return pm.Normal(name, 0.2, 100, shape=shape)


def positive(shape: int | tuple[int, ...] = ()) -> TensorVariable:
    return pt.exp(real(shape))


def unit() -> TensorVariable:
    return pt.sigmoid(real())


def shares() -> TensorVariable:
    return pt.special.softmax(real(3), axis=-1)


def covariance(size: int = 3) -> TensorVariable:
    return (np.eye(size) + 0.3) * pt.exp(real() / 4)


def cuts() -> TensorVariable:
    return real() + np.array([-1.0, 1.0])


def normal(**options: object) -> TensorVariable:
    return pm.Normal.dist(real(), positive(), **options)


def _walk_start() -> TensorVariable:
    return pm.MvNormal.dist(np.zeros(3), np.eye(3))


REALS, POSITIVES, UNITS, COUNTS = [-1.5, 0.0, 30.0], [0.01, 1.0, 30.0], [0.01, 0.5, 0.99], [0, 1, 7]
VECTORS, TABLES = [[0.5, -1, 2], [0, 3, 1]], [[2, 0, 3], [5, 0, 0]]
RING = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
Parameters = Callable[[], dict[str, object]]


def _named(**kinds: Callable[[], object] | float) -> Parameters:
    return lambda: {name: kind() if callable(kind) else kind for name, kind in kinds.items()}


_LOCATED = _named(mu=real, sigma=positive)
_SHAPED = _named(alpha=positive, beta=positive)
# The parameters of each distribution, and data for it.
DISTRIBUTIONS: dict[str, tuple[Parameters, ArrayLike]] = {
    "AR": (
        lambda: dict(rho=real(2) / 300, sigma=positive(), init_dist=pm.Normal.dist(shape=2)),
        [0.1, 1, -1, 2],
    ),
    "AsymmetricLaplace": (_named(kappa=positive, mu=real, b=positive), REALS),
    "Bernoulli": (_named(p=unit), [0, 1, 1]),
    "Bernoulli, logit": (_named(logit_p=lambda: real(3)), [0, 1, 1]),
    "Beta": (_SHAPED, UNITS),
    "BetaBinomial": (_named(alpha=positive, beta=positive, n=7), COUNTS),
    "Binomial": (_named(n=7, p=unit), COUNTS),
    "CAR": (lambda: dict(mu=real(3), W=RING, alpha=unit(), tau=positive()), REALS),
    "Categorical": (_named(p=shares), [0, 2, 1]),
    "Cauchy": (_named(alpha=real, beta=positive), REALS),
    "Censored": (_named(dist=normal, lower=-1.5, upper=30.0), REALS),
    "ChiSquared": (_named(nu=positive), POSITIVES),
    "CustomDist": (
        lambda: dict(args=[real()], dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size))),
        POSITIVES,
    ),
    "DensityDist": (lambda: dict(args=[real()], logp=lambda x, mu: -(abs(x - mu) ** 1.5)), REALS),
    "DiracDelta": (lambda: dict(c=2 + 0 * pt.gt(real(), 0)), [2, 2, 2]),
    "Dirichlet": (lambda: dict(a=positive(3)), [[0.2, 0.3, 0.5], [0.98, 0.01, 0.01]]),
    "DirichletMultinomial": (lambda: dict(n=5, a=positive(3)), TABLES),
    "DiscreteUniform": (lambda: dict(lower=0, upper=7 + pt.gt(real(), 0)), COUNTS),
    "DiscreteWeibull": (_named(q=unit, beta=positive), COUNTS),
    "EulerMaruyama": (
        lambda: dict(
            dt=0.1,
            sde_fn=lambda x, a, b: (a * x, b),
            sde_pars=(real(), positive()),
            init_dist=pm.Normal.dist(),
        ),
        REALS,
    ),
    "ExGaussian": (_named(mu=real, sigma=positive, nu=positive), REALS),
    "Exponential": (_named(lam=positive), POSITIVES),
    "Flat": (lambda: (real(), {})[1], REALS),
    "GARCH11": (_named(omega=positive, alpha_1=unit, beta_1=unit, initial_vol=1.0), REALS),
    "Gamma": (_SHAPED, POSITIVES),
    "GaussianRandomWalk": (_named(mu=real, sigma=positive, init_dist=normal), REALS),
    "Geometric": (_named(p=unit), [1, 2, 7]),
    "Gumbel": (_named(mu=real, beta=positive), REALS),
    "HalfCauchy": (_named(beta=positive), POSITIVES),
    "HalfFlat": (lambda: (real(), {})[1], POSITIVES),
    "HalfNormal": (_named(sigma=positive), POSITIVES),
    "HalfStudentT": (_named(nu=positive, sigma=positive), POSITIVES),
    "HurdleGamma": (_named(psi=unit, alpha=positive, beta=positive), [0.0, 1.0, 30.0]),
    "HurdleLogNormal": (_named(psi=unit, mu=real, sigma=positive), [0.0, 1.0, 30.0]),
    "HurdleNegativeBinomial": (_named(psi=unit, mu=positive, alpha=positive), COUNTS),
    "HurdlePoisson": (_named(psi=unit, mu=positive), COUNTS),
    "HyperGeometric": (lambda: dict(N=pm.Poisson("N", 30), k=10, n=8), COUNTS),
    "ICAR": (lambda: dict(W=RING, sigma=positive()), [-1, 0.3, 0.7]),
    "Interpolated": (
        lambda: (
            real(),
            dict(x_points=np.linspace(0, 1, 5), pdf_points=np.array([1.0, 2, 3, 1, 2])),
        )[1],
        UNITS,
    ),
    "InverseGamma": (_SHAPED, POSITIVES),
    "KroneckerNormal": (
        lambda: dict(mu=real(4), covs=[covariance(2), np.eye(2)], sigma=0.5),
        [0.5, -1, 2, 0],
    ),
    "Kumaraswamy": (_named(a=positive, b=positive), UNITS),
    "LKJCholeskyCov": (
        lambda: dict(
            n=3, eta=2, sd_dist=pm.Exponential.dist(positive(), shape=3), compute_corr=False
        ),
        [1, 0.2, 1, -0.3, 0.1, 2],
    ),
    "LKJCorr": (
        lambda: (real(), dict(n=3, eta=2))[1],
        np.linalg.cholesky(np.eye(3) * 0.8 + 0.2) if pm.__version__ >= "6" else [0.2] * 3,
    ),
    "Laplace": (_named(mu=real, b=positive), REALS),
    "LogNormal": (_LOCATED, POSITIVES),
    "Logistic": (_named(mu=real, s=positive), REALS),
    "LogitNormal": (_LOCATED, UNITS),
    "MatrixNormal": (
        lambda: dict(mu=real((2, 3)), rowcov=covariance(2), colcov=covariance()),
        VECTORS,
    ),
    "Mixture": (
        lambda: dict(
            w=shares(),
            comp_dists=[normal(), pm.StudentT.dist(nu=positive()), pm.Laplace.dist(0, 1)],
        ),
        REALS,
    ),
    "Moyal": (_LOCATED, REALS),
    "Multinomial": (_named(n=5, p=shares), TABLES),
    "MvGaussianRandomWalk": (
        lambda: dict(mu=real(3), cov=covariance(), init_dist=_walk_start()),
        VECTORS,
    ),
    "MvNormal": (lambda: dict(mu=real(3), cov=covariance()), VECTORS),
    "MvNormal, precision": (lambda: dict(mu=real(3), tau=covariance()), VECTORS),
    "MvNormal, large": (lambda: dict(mu=real(8), cov=np.eye(8) + 0.3), np.arange(8.0)),
    "MvStudentT": (lambda: dict(nu=positive(), mu=real(3), scale=covariance()), VECTORS),
    "MvStudentTRandomWalk": (
        lambda: dict(nu=positive(), mu=real(3), scale=covariance(), init_dist=_walk_start()),
        VECTORS,
    ),
    "NegativeBinomial": (_named(mu=positive, alpha=positive), COUNTS),
    "Normal": (_LOCATED, REALS),
    "NormalMixture": (lambda: dict(w=shares(), mu=real(3), sigma=positive(3)), REALS),
    "OrderedLogistic": (_named(eta=real, cutpoints=cuts), [0, 2, 1]),
    "OrderedMultinomial": (_named(eta=real, cutpoints=cuts, n=5), TABLES),
    "OrderedProbit": (_named(eta=real, cutpoints=cuts), [0, 2, 1]),
    "Pareto": (_named(alpha=positive, m=unit), [1.0, 2.0, 30.0]),
    "Poisson": (lambda: dict(mu=positive(3)), COUNTS),
    "RandomWalk": (
        lambda: dict(init_dist=normal(), innovation_dist=pm.Laplace.dist(real(), positive())),
        REALS,
    ),
    "Rice": (_named(nu=positive, sigma=positive), POSITIVES),
    "SkewNormal": (_named(mu=real, sigma=positive, alpha=real), REALS),
    "SkewStudentT": (_named(a=positive, b=positive, mu=real, sigma=positive), REALS),
    "StickBreakingWeights": (_named(alpha=positive, K=2), [0.2, 0.3, 0.5]),
    "StudentT": (_named(nu=positive, mu=real, sigma=positive), REALS),
    "Triangular": (_named(lower=0.0, c=unit, upper=1.0), UNITS),
    "Truncated": (
        lambda: dict(dist=pm.Logistic.dist(real(), positive()), lower=-2.0, upper=40.0),
        REALS,
    ),
    "Truncated, discrete": (
        lambda: dict(dist=pm.Geometric.dist(unit()), lower=1, upper=9),
        [1, 2, 7],
    ),
    "TruncatedNormal": (_named(mu=real, sigma=positive, lower=-2.0, upper=40.0), REALS),
    "Uniform": (lambda: dict(lower=-positive(), upper=positive()), UNITS),
    "VonMises": (_named(mu=real, kappa=positive), [-1.5, 0.0, 3.0]),
    "Wald": (_named(mu=positive, lam=positive), POSITIVES),
    "Weibull": (_SHAPED, POSITIVES),
    "Wishart": (lambda: (real(), dict(nu=4, V=np.eye(3) + 0.3))[1], np.eye(3) + 0.2),
    "ZeroInflatedBinomial": (_named(psi=unit, n=7, p=unit), COUNTS),
    "ZeroInflatedNegativeBinomial": (_named(psi=unit, mu=positive, alpha=positive), COUNTS),
    "ZeroInflatedPoisson": (_named(psi=unit, mu=positive), COUNTS),
    "ZeroSumNormal": (_named(sigma=positive), [-1, 0.3, 0.7]),
}
LEFT_OUT = {
    "Continuous": "a base class",
    "Discrete": "a base class",
    "Distribution": "a base class",
    "SymbolicRandomVariable": "a base class",
    "Lognormal": "another name for LogNormal",
    "PolyaGamma": "a black box that needs another package",
    "Simulator": "its density is random, and is refused",
    "WishartBartlett": "a helper that makes ChiSquared and Normal variables",
}


def _distribution(name: str, observed: bool) -> None:
    parameters, data = DISTRIBUTIONS[name]
    given, kind = parameters(), getattr(pm, name.partition(",")[0])
    if observed:
        kind("x", *given.pop("args", ()), **given, observed=np.array(data))
    else:
        shape = {} if name.startswith("LKJ") else {"shape": np.shape(data)}
        start = (
            {"initval": np.array(data)}
            if name.startswith(("Wishart", "Censored", "Hurdle"))
            else {}
        )
        kind("x", *given.pop("args", ()), **given, **shape, **start)


def _path(x: TensorVariable, y: TensorVariable) -> TensorVariable:
    def step(
        item: TensorVariable, older: TensorVariable, old: TensorVariable, c: TensorVariable
    ) -> TensorVariable:
        return pt.log(pt.sigmoid(item * c)) + old / 2 - older / 4

    first = {"initial": y[:2], "taps": [-2, -1]}
    return pytensor.scan(step, [x], [first], [y[2]], return_updates=False)


def _wrapped(x: TensorVariable) -> TensorVariable:
    inner = x.type()
    return OpFromGraph([inner], [pt.log(1 + pt.exp(inner))])(x)


def _root(x: TensorVariable) -> TensorVariable:
    return pt.linalg.cholesky(pt.diag(1 + pt.sigmoid(x)) + 0.3)


_UNARY = """abs neg sqr sqrt reciprocal sign exp expm1 exp2 log log2 log10 log1p log1mexp softplus
sigmoid floor ceil trunc round_half_to_even round_half_away_from_zero sin cos tan sinh cosh tanh
arcsin arccos arctan arcsinh arccosh arctanh erf erfc erfcx erfinv erfcinv gamma gammaln psi i0 i1
j0 j1 isnan isinf identity cumsum cumprod sum prod max min mean all any"""
_BINARY = """add sub mul true_div pow maximum minimum lt le gt ge eq neq arctan2 logaddexp gammainc
gammaincc owens_t second dot outer"""
_INSIDE = {"arccosh": 1.0, "log1mexp": -1.0}  # shifts that put the start inside the domain
_MASK = np.array([[0, 2.0, 0], [0, 0, 0], [0, 0, 0]])
# Each maps two vectors of three reals to something.
REAL_OPS: dict[str, Callable[[TensorVariable, TensorVariable], TensorVariable]] = {
    **{
        name: lambda x, y, name=name: getattr(pt, name)(x + _INSIDE.get(name, 0))
        for name in _UNARY.split()
    },
    **{name: getattr(pt, name) for name in _BINARY.split()},
    "small powers": lambda x, y: x**2 + x**3 - y**4 + x**-1 + y**-2 + abs(x) ** 0.5,
    "shared divisor": lambda x, y: (
        (x / y[0]) ** 2 + pt.floor(49 * pt.floor(x) / (49 + (y[1] > 99)))
    ),
    "logic": lambda x, y: ((x > 0) & (y > 0)) + 2 * ((x > 1) | ~(y > 1)) + 4 * ((x > 2) ^ (y > 0)),
    "switch": lambda x, y: pt.switch(x > y, x, -y) + pt.switch(np.array([1, 0, 1]), x, y),
    "ifelse": lambda x, y: ifelse(x[0] > 0, x, y),
    "clip": lambda x, y: pt.clip(x, -1, 1) + pt.clip(x, y, y + 1 + y[::-1] ** 2),
    "casts": lambda x, y: x.astype("int64") + y.astype("bool") + x.astype("float32"),
    "underflow": lambda x, y: (
        (pt.exp(x) > 0) + 2 * pt.eq(pt.sigmoid(y), 0) + 4 * (y**2 * 1e-320 > 0)
    ),
    "comparison with NaN": lambda x, y: (
        pt.switch(pt.sqrt(x) >= 0, 1, 2) + pt.switch(pt.sigmoid(pt.log(y)) <= 1, 0, 4)
    ),
    "log of sigmoid": lambda x, y: (
        pt.log1p(-pt.sigmoid(x)) + pt.log(1 - pt.sigmoid(y)) + pt.log(pt.sigmoid(x))
    ),
    "log of erfc": lambda x, y: pt.log(pt.erfc(x)),
    "log of sum": lambda x, y: pt.log(pt.exp(x).sum()) + pt.log(pt.exp(x) + pt.exp(y)),
    "softmax": lambda x, y: (
        pt.special.softmax(x + 1e10, axis=0) + pt.special.log_softmax(y, axis=0)
    ),
    "log determinant": lambda x, y: pt.linalg.slogdet(pt.exp(x[0] / 3) * (np.eye(9) + 0.01))[1],
    "moves": lambda x, y: (
        pt.concatenate([x, y]).reshape((2, 3)).T[::-1].repeat(2, axis=0).diagonal()
    ),
    "split": lambda x, y: pt.split(x, [1, 2], n_splits=2)[1] * pt.stack([y[0], x.shape[0] * y[2]]),
    "alloc": lambda x, y: pt.alloc(x, 2, 3) * pt.specify_shape(y, (3,)),
    "index": lambda x, y: pt.outer(x, y)[[0, 2, 2], 1:] * x[np.array([True, False, True])],
    "set and add": lambda x, y: x[1:].set(y[:2])[[0, 0, 2]].inc(y),
    "sparse products": lambda x, y: _MASK @ pt.exp(x / 4) + (_MASK * y).sum(axis=1),
    "zero times NaN": lambda x, y: _MASK @ pt.log(x) + (_MASK * pt.sqrt(y)).sum(axis=1),
    "sparse matrix": lambda x, y: pytensor.sparse.structured_dot(
        sparse.csr_matrix(_MASK), x[:, None]
    ),
    "matmul": lambda x, y: pt.stack([pt.outer(x, y), pt.outer(y, y)]) @ pt.outer(x, x) / 1e6,
    "einsum": lambda x, y: pt.einsum("i,j,j->i", x, y, x),
    "cholesky": lambda x, y: _root(x),
    "triangular": lambda x, y: (
        pt.linalg.solve_triangular(_root(x), y, lower=True)
        + pt.linalg.solve_triangular(_root(y).T, pt.outer(x, y))
    ),
    "layouts": lambda x, y: pt.linalg.block_diag(pt.fill_diagonal(pt.outer(x, y), y[0]), x[None]),
    "convolution": lambda x, y: pt.concatenate(
        [convolve1d(x, y[1:], mode="full"), convolve1d(y[:2], x, mode="valid")]
    ),
    "Bessel": lambda x, y: pt.ive(2, x) + pt.kve(1.5, 1 + abs(y)),
    "products with a zero": lambda x, y: (pt.outer(x, y) + np.eye(3)).prod(axis=1),
    "rare counts": lambda x, y: pm.logp(pm.Poisson.dist(pt.exp(x / 3) * [0, 1, 2]), [0, 0, 3]),
    "scan": _path,
    "wrapped graph": lambda x, y: _wrapped(x),
    "assertion": lambda x, y: Assert()(x, pt.all(y > -20)),
}
# Each maps an integer from 0 to 4 to something.
WHOLE_OPS: dict[str, Callable[[TensorVariable], TensorVariable]] = {
    "crossed clip": lambda k: pt.clip(1, k, 2),
    "int8 product": lambda k: (k.astype("int8") * np.int8(50)) / 100,
    "cast to int8": lambda k: (k * 50).astype("int8") / 100,
    "uint8 difference": lambda k: (k.astype("uint8") - np.uint8(2)) / 100,
    "int32 product": lambda k: (k.astype("int32") * np.int32(10**9)) / 1e9,
    "int64 product": lambda k: (k * 4 * 10**18) / 1e18,
    "large mod": lambda k: (k + 2**53) % 2,
    "large floor division": lambda k: (k + 2**53) // 2 - 2**52,
    "large comparison": lambda k: pt.eq(k + 2**53, 2**53 + 1),
    "division by an unknown": lambda k: 4 // (k - 7),
    "floor division and mod": lambda k: (k - 3) // 2 + (k - 3) % -2,
    "whole power": lambda k: 2**k + k**3,
    "bits": lambda k: (k & 1) + (k | 2) + (k ^ 3) + ~k,
    "sum of truths": lambda k: (k > 1) + (k > 2),
    "sum as a truth": lambda k: pt.stack([k > 1, k > 2]).sum(dtype="bool", acc_dtype="bool"),
    "running truths": lambda k: pt.cumsum(pt.stack([k > 1, k > 2]))[-1],
    "added truth": lambda k: pt.stack([k > 1, k > 2])[0].inc(k > 0)[0],
    "all of one": lambda k: pt.all(k[None]),
    "cast to float32": lambda k: (k + 2.0**24).astype("float32").astype("float64") - 2.0**24,
    "division by data": lambda k: pt.floor((k + 47) / pm.Data("n", 49)),
    "digits": lambda k: pt.floor(pt.log10(k + 998.0)) + pt.floor(pt.log2(k + 2.0**29 - 2)),
    "changed gradients": lambda k: grad_scale(
        grad_clip(zero_grad(disconnected_grad(k / 2)), -1, 1), 2
    ),
    "labels": lambda k: real((5, 3))[k, (k + np.arange(2)) % 3] * pt.exp(real(5))[-k],
    "written row": lambda k: real((5, 3))[-k, 1:].set(real(2)) * np.arange(15).reshape(5, 3),
    "written twice": lambda k: real(5)[pt.stack([k, 4 - k])].inc(real(2)) * np.arange(5),
    "written counts": lambda k: pt.eye(5, dtype="int64")[[0, 3], k].inc(k) @ np.arange(5),
}


def _real_op(name: str) -> None:
    import pytensor.sparse  # noqa: F401

    result = REAL_OPS[name](real(3), real(3)).astype("float64").ravel()
    pm.Potential("result", result * (1 + pt.arange(result.size)))


def _whole_op(name: str) -> None:
    pm.Potential("result", WHOLE_OPS[name](pm.DiscreteUniform("k", 0, 4)).astype("float64"))


CASES: dict[str, Callable[[], None]] = {
    **{
        f"{name} as {role}": functools.partial(_distribution, name, role == "likelihood")
        for name in DISTRIBUTIONS
        for role in ("prior", "likelihood")
    },
    **{f"real Op: {name}": functools.partial(_real_op, name) for name in REAL_OPS},
    **{f"whole Op: {name}": functools.partial(_whole_op, name) for name in WHOLE_OPS},
}
