"""Scalar functions on vectors.

The exponential, logarithm and gamma families are polynomials without branches, accurate to a few
units in the last place, so that a whole vector goes through them at once. The rest call the C
library or SciPy lane by lane.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.special import cython_special, ndtri_exp, zetac

from pymc_miis.native.vectors import Vector, Writer, concatenate, from_lanes

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LOG2_HIGH = 0.693145751953125  # short enough to multiply by an exponent without rounding
_LOG2_LOW = 1.4286068203094173e-06
_HALF_ROOT_TWO_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}
_STIRLING_FROM = 9.5


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Run Horner's rule on the even and the odd powers apart, which halves the latency."""
    square = x * x
    halves = []
    for part in (coefficients[0::2], coefficients[1::2]):
        total = x.like(part[-1])
        for coefficient in reversed(part[:-1]):
            total = total.times_plus(square, coefficient)
        halves.append(total)
    return halves[1].times_plus(x, halves[0])


def _power_of_two(rounded: Vector, shift: int = 0) -> Vector:
    exponent = rounded.convert("bitcast", "i64") + (1023 + shift)
    return exponent.binary("shl", 52).convert("bitcast", "double")


def _reduced_exp(x: Vector) -> tuple[Vector, Vector]:
    """Return (m, k + _ROUNDER) such that exp(x) = m * 2**k."""
    series, rest, rounded = _exp_series(x)
    return series.times_plus(rest, 1.0), rounded


def _exp_series(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return (s, r, k + _ROUNDER) such that exp(x) = (1 + s * r) * 2**k."""
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    exponent = rounded - _ROUNDER
    rest = exponent.times_plus(-_LOG2_LOW, exponent.times_plus(-_LOG2_HIGH, x))
    series = _polynomial(rest, [1 / math.factorial(power) for power in range(1, 14)])
    return series, rest, rounded


def _exp(x: Vector) -> Vector:
    x = x.compare("olt", -746.0).choose(-746.0, x)
    mantissa, rounded = _reduced_exp(x.compare("ogt", 710.0).choose(710.0, x))
    # Two factors reach the subnormal numbers and infinity.
    half = (rounded - _ROUNDER).times_plus(0.5, _ROUNDER)
    return mantissa * _power_of_two(half) * _power_of_two(rounded - (half - _ROUNDER))


def _expm1(x: Vector) -> Vector:
    x = x.compare("olt", -40.0).choose(-40.0, x)
    series, rest, rounded = _exp_series(x.compare("ogt", 710.0).choose(710.0, x))
    half = _power_of_two(rounded, -1)  # the whole power would overflow too early
    return (series * rest).times_plus(half, half - 0.5) * 2.0


def _tanh(x: Vector) -> Vector:
    fall = _expm1(x.intrinsic("fabs") * -2.0)
    return (fall / (fall + 2.0)).intrinsic("copysign", x)


def _exp_of_minus_size(x: Vector) -> Vector:
    x = -x.intrinsic("fabs")
    mantissa, rounded = _reduced_exp(x.compare("olt", -746.0).choose(-746.0, x))
    return mantissa * _power_of_two(rounded, 64) * 2.0**-64


def _log_near_one(excess: Vector) -> Vector:
    """Return log(1 + excess) for 1 + excess between sqrt(1/2) and sqrt(2), as 2 artanh."""
    ratio = excess / (excess + 2.0)
    square = ratio * ratio
    series = _polynomial(square, [2 / power for power in range(3, 21, 2)])
    return ratio.times_plus(series.times_plus(square, -excess), excess)


def _log(x: Vector) -> Vector:
    subnormal = x.compare("olt", 2.0**-1022)
    bits = subnormal.choose(x * 2.0**54, x).convert("bitcast", "i64")
    bits = bits + (_ONE_BITS - _HALF_ROOT_TWO_BITS)
    biased = bits.binary("lshr", 52).binary("or", 0x4330000000000000).convert("bitcast", "double")
    exponent = biased - subnormal.choose(2.0**52 + 1077, 2.0**52 + 1023)
    mantissa = (bits.binary("and", 2**52 - 1) + _HALF_ROOT_TWO_BITS).convert("bitcast", "double")
    small = exponent.times_plus(_LOG2_LOW, _log_near_one(mantissa - 1.0))
    finite = x.compare("olt", math.inf).choose(exponent.times_plus(_LOG2_HIGH, small), x)
    return x.compare("ole", 0.0).choose(x.compare("oeq", 0.0).choose(-math.inf, math.nan), finite)


def _log1p(x: Vector) -> Vector:
    total = x + 1.0
    lost = (x - (total - 1.0)) / total
    return _log(total) + lost.compare("ord", lost).choose(lost, 0.0)


def _softplus(x: Vector) -> Vector:
    small = _exp_of_minus_size(x)
    halve = small.compare("ogt", math.sqrt(2) - 1)
    log = _log_near_one(halve.choose(small.times_plus(0.5, -0.5), small))
    return log + halve.choose(math.log(2), 0.0) + x.compare("ogt", 0.0).choose(x, 0.0)


def _sigmoid(x: Vector) -> Vector:
    small = _exp_of_minus_size(x)
    return x.compare("olt", 0.0).choose(small, 1.0) / (small + 1.0)


def _log1mexp(x: Vector) -> Vector:
    near_zero = _log(-_expm1(x))
    return x.compare("olt", -math.log(2)).choose(_log1p(-_exp(x)), near_zero)


@functools.cache
def _distance_series() -> tuple[list[float], tuple[float, float]]:
    """Fit z / t as a polynomial in 1 / sqrt(t), where t^2 = -2 log P(Z > z), for z up to 9.5."""
    fit = Chebyshev.interpolate(lambda u: -ndtri_exp(-0.5 / u**4) * u**2, 20, [0.31, 0.9216])
    return chebyshev.cheb2poly(fit.coef).tolist(), fit.mapparms()


def _normal_distance(area: Vector) -> Vector:
    """Return the z beyond which a standard normal has `area`, for areas from 1e-21 to 1/2."""
    coefficients, (offset, factor) = _distance_series()
    length = (_log(area) * -2.0).intrinsic("sqrt")
    place = (length.like(factor) / length.intrinsic("sqrt")) + offset
    return _polynomial(place, coefficients) * length


@functools.cache
def _series_at_two(slope: bool) -> list[float]:
    """Shorten the Taylor series of log Gamma(2 + t) / t, or of digamma(2 + t), for |t| <= 1/2."""
    powers = np.arange(2, 40)
    terms = (-1.0) ** powers * zetac(powers) / (1 if slope else powers)
    taylor = Polynomial([1 - np.euler_gamma, *terms])
    # Subtracting the small tail keeps the rounding of the conversions out of the leading terms.
    tail = taylor.convert(kind=Chebyshev, domain=[-0.5, 0.5])
    tail.coef[:20] = 0
    return (taylor - tail.convert(kind=Polynomial)).coef[:20].tolist()


def _gamma_factors(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return t, p and dp/dx, where Gamma(x) is Gamma(2 + t) times p, or below 1.5 over p."""
    whole = (x + _ROUNDER) - _ROUNDER
    rest, is_tiny = x - whole, whole.compare("oeq", 0.0)
    is_low = whole.compare("ole", 1.0)
    product = is_tiny.choose(x.times_plus(x, x), is_low.choose(x, 1.0))
    slope = is_tiny.choose(x.times_plus(2.0, 1.0), is_low.choose(1.0, 0.0))
    for shift in range(2, int(_STIRLING_FROM)):
        is_needed, factor = whole.compare("ogt", shift), rest + shift
        slope = is_needed.choose(slope.times_plus(factor, product), slope)
        product = is_needed.choose(product * factor, product)
    return rest, product, slope


def _log_gamma(x: Vector) -> Vector:
    rest, product, _ = _gamma_factors(x)
    is_small, inverse = x.compare("olt", _STIRLING_FROM), x.like(1.0) / x
    log = _log(is_small.choose(product, x))
    shift = x.compare("olt", 1.5).choose(-log, log)
    small = _polynomial(rest, _series_at_two(False)).times_plus(rest, shift)
    series = _polynomial(inverse * inverse, [b / (n * (n - 1)) for n, b in _BERNOULLI.items()])
    remainder = series.times_plus(inverse, (math.log(2 * math.pi) - 1) / 2)
    return is_small.choose(small, (x - 0.5).times_plus(log - 1.0, remainder))


def _digamma(x: Vector) -> Vector:
    rest, product, slope = _gamma_factors(x)
    is_small = x.compare("olt", _STIRLING_FROM)
    ratio = is_small.choose(slope, 1.0) / is_small.choose(product, x)
    small = _polynomial(rest, _series_at_two(True)) + x.compare("olt", 1.5).choose(-ratio, ratio)
    series = _polynomial(ratio * ratio, [b / n for n, b in _BERNOULLI.items()])
    return is_small.choose(small, _log(x) - series.times_plus(ratio, 0.5) * ratio)


def _truth(x: Vector) -> Vector:
    return x.compare("une", 0.0)


def _number(truth: Vector) -> Vector:
    return truth.choose(1.0, 0.0)


def _extreme(relation: str) -> Callable[[Vector, Vector], Vector]:
    return lambda x, y: x.compare("uno", x).choose(x, x.compare(relation, y).choose(x, y))


_FUNCTIONS: dict[str, Callable[..., Vector]] = {
    # These are never fused into one multiply-add. Two loops that compute one value would then
    # round it differently, and a check such as that a softmax is at most 1 would fail at random.
    "add": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "mul": lambda x, y: x * y,
    "div": lambda x, y: x / y,
    "neg": lambda x: -x,
    "sqr": lambda x: x * x,
    "reciprocal": lambda x: x.like(1.0) / x,
    "abs": lambda x: x.intrinsic("fabs"),
    "sign": lambda x: x.compare("one", 0.0).choose(x.like(1.0).intrinsic("copysign", x), x),
    "maximum": _extreme("ogt"),
    "minimum": _extreme("olt"),
    "lt": lambda x, y: _number(x.compare("olt", y)),
    "le": lambda x, y: _number(x.compare("ole", y)),
    "eq": lambda x, y: _number(x.compare("oeq", y)),
    "ne": lambda x, y: _number(x.compare("une", y)),
    "and": lambda x, y: _number(_truth(x).binary("and", _truth(y))),
    "or": lambda x, y: _number(_truth(x).binary("or", _truth(y))),
    "not": lambda x: _number(x.compare("oeq", 0.0)),
    "isnan": lambda x: _number(x.compare("uno", x)),
    "isinf": lambda x: _number(x.intrinsic("fabs").compare("oeq", math.inf)),
    "switch": lambda condition, yes, no: _truth(condition).choose(yes, no),
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "log1mexp": _log1mexp,
    "softplus": _softplus,
    "sigmoid": _sigmoid,
    "normal_distance": _normal_distance,
}
_INTRINSICS = {"sqrt", "floor", "ceil", "trunc", "rint", "round", "pow", "sin", "cos"}
_C_LIBRARY = {
    "tan": "tan", "sinh": "sinh", "cosh": "cosh",
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2",
    "arcsinh": "asinh", "arccosh": "acosh", "arctanh": "atanh", "log2": "log2", "log10": "log10",
}  # fmt: skip
SCIPY_PREFIX = "scipy.special."
_FOR_POSITIVE = {f"{SCIPY_PREFIX}gammaln": _log_gamma, f"{SCIPY_PREFIX}psi": _digamma}
CHEAP = {
    "add", "sub", "mul", "div", "neg", "sqr", "sqrt", "reciprocal", "abs", "sign", "maximum",
    "minimum", "lt", "le", "eq", "ne", "and", "or", "not", "isnan", "isinf", "switch",
}  # fmt: skip


@functools.cache
def scipy_address(name: str, n_arguments: int) -> int | None:
    """Return the address of the version of a SciPy special function that takes doubles."""
    wanted = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = name.removeprefix(SCIPY_PREFIX)
    for exported in (name, *(f"__pyx_fuse_{variant}{name}" for variant in range(4))):
        capsule = cython_special.__pyx_capi__.get(exported)
        if capsule and is_valid(("PyCapsule_IsValid", ctypes.pythonapi))(capsule, wanted):
            return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, wanted)
    return None


def is_supported(name: str, n_arguments: int) -> bool:
    if name.startswith(SCIPY_PREFIX):
        return scipy_address(name, n_arguments) is not None
    return name in _FUNCTIONS or name in _INTRINSICS or name in _C_LIBRARY


def cost(name: str) -> int:
    """Return about how many additions take as long as a function does, in each lane."""
    if name in ("div", "sqrt", "reciprocal"):
        return 6
    if name in CHEAP or name in ("floor", "ceil", "trunc", "rint"):
        return 1
    return 30 if name in _FUNCTIONS else 80 if name in _FOR_POSITIVE else 300


def call(name: str, arguments: list[Vector]) -> Vector:
    """Write the instructions for one function of vectors of equal width."""
    first = arguments[0]
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*arguments)
    if name in _INTRINSICS:
        return first.intrinsic(name, *arguments[1:])
    if name in _FOR_POSITIVE and first.width > 1:
        pieces = first.split(math.gcd(first.width, 8))
        return concatenate([_call_definition(name, [piece]) for piece in pieces])
    return _lane_by_lane(name, arguments)


def _lane_by_lane(name: str, arguments: list[Vector]) -> Vector:
    first, writer = arguments[0], arguments[0].writer
    function = f"double @{_C_LIBRARY.get(name, name)}"
    flag = [] if name in _C_LIBRARY else ["i32"]
    writer.declarations.add(f"declare {function}({', '.join(['double'] * len(arguments) + flag)})")
    results = []
    for index in range(first.width):
        values = [f"double {vector.lane(index)}" for vector in arguments]
        listed = ", ".join(values + [f"{kind} 0" for kind in flag])
        results.append(writer.assign(f"call {function}({listed})"))
    return from_lanes(writer, results)


def call_shared(name: str, arguments: list[Vector]) -> Vector:
    """Do as `call`, but compile a long function once for the whole module."""
    if name in CHEAP or name not in _FUNCTIONS:
        return call(name, arguments)
    return _call_definition(name, arguments)


def _call_definition(name: str, arguments: list[Vector]) -> Vector:
    first = arguments[0]
    function, declarations = _definition(name, len(arguments), first.width)
    first.writer.declarations |= declarations
    return first.result(f"call {function}({', '.join(map(str, arguments))})")


def _positive_or_scipy(name: str, x: Vector) -> Vector:
    """Return early if all lanes are positive. A lane's value never depends on its neighbours."""
    writer, value, is_positive = x.writer, _FOR_POSITIVE[name](x), x.compare("ogt", 0.0)
    bits = writer.assign(f"bitcast {is_positive} to i{x.width}")
    everywhere = writer.assign(f"icmp eq i{x.width} {bits}, -1")
    writer.lines += [
        f"br i1 {everywhere}, label %all, label %some",
        "all:",
        f"ret {value}",
        "some:",
    ]
    return is_positive.choose(value, _lane_by_lane(name, [x]))


@functools.cache
def _definition(name: str, n_arguments: int, width: int) -> tuple[str, frozenset[str]]:
    writer = Writer()
    arguments = [Vector(writer, f"%argument{index}", width) for index in range(n_arguments)]
    if name in _FOR_POSITIVE:
        result = _positive_or_scipy(name, *arguments)
    else:
        result = call(name, arguments)
    writer.lines.append(f"ret {result}")
    function = f"{result.type} @shared.{name}.{width}"
    text = writer.define(f"internal {function}({', '.join(map(str, arguments))}) noinline")
    return function, frozenset([*writer.declarations, text])
