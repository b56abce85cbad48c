"""The derivative of each scalar function, as a function of its arguments and of its value."""

import math
from collections.abc import Callable

from pymc_miis.graph.algebra import apply, fold
from pymc_miis.graph.nodes import Node
from pymc_miis.native.functions import SCIPY_PREFIX

Rule = Callable[..., Node | float]
# These are flat wherever they are continuous.
STEPS = {
    "lt", "le", "eq", "ne", "and", "or", "not", "isnan", "isinf", "sign",
    "floor", "ceil", "trunc", "rint", "round",
}  # fmt: skip
_ERF = 2 / math.sqrt(math.pi)


def _times(*factors: Node | float) -> Node:
    return fold("mul", list(factors))  # type: ignore[arg-type]


def _plus(left: Node | float, right: Node | float) -> Node:
    return apply("add", left, right)


def _minus(left: Node | float, right: Node | float) -> Node:
    return apply("sub", left, right)


def _over(dividend: Node | float, divisor: Node) -> Node:
    return _times(dividend, apply("reciprocal", divisor))


def _inverse(x: Node) -> Node:
    return apply("reciprocal", x)


def _square(x: Node) -> Node:
    return apply("sqr", x)


def _root(x: Node) -> Node:
    return apply("sqrt", x)


def _bell(x: Node, sign: float = -1.0) -> Node:
    return apply("exp", _times(sign, _square(x)))


def _special(name: str, *arguments: Node | float) -> Node:
    return apply(SCIPY_PREFIX + name, *arguments)


def _by_exponent(x: Node, _: Node, y: Node) -> Node:
    return apply("switch", apply("eq", x, 0), 0, _times(y, apply("log", x)))


def _neighbours(name: str, order: Node, x: Node) -> Node:
    """Return the mean of a Bessel function at the two adjacent orders."""
    return _times(0.5, _plus(*(_special(name, _plus(order, step), x) for step in (-1, 1))))


def _gamma_density(a: Node, x: Node, _: Node) -> Node:
    exponent = _minus(_times(_minus(a, 1), apply("log", x)), x)
    return apply("exp", _minus(exponent, _special("gammaln", a)))


def _beta_density(a: Node, b: Node, x: Node, _: Node) -> Node:
    first = _times(_minus(a, 1), apply("log", x))
    second = _times(_minus(b, 1), apply("log1p", apply("neg", x)))
    return apply("exp", _minus(_plus(first, second), _special("betaln", a, b)))


# For each function, one rule for each argument. None stands where there is no closed form.
_ELEMENTARY: dict[str, tuple[Rule | None, ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "sub": (lambda *_: 1.0, lambda *_: -1.0),
    "mul": (lambda a, b, y: b, lambda a, b, y: a),
    "div": (lambda a, b, y: _inverse(b), lambda a, b, y: apply("neg", _over(y, b))),
    "pow": (lambda a, b, y: _times(b, apply("pow", a, _minus(b, 1))), _by_exponent),
    "arctan2": (
        lambda a, b, y: _over(b, _plus(_square(a), _square(b))),
        lambda a, b, y: _over(apply("neg", a), _plus(_square(a), _square(b))),
    ),
    "neg": (lambda *_: -1.0,),
    "sqr": (lambda x, y: _plus(x, x),),
    "sqrt": (lambda x, y: _over(0.5, y),),
    "reciprocal": (lambda x, y: apply("neg", _square(y)),),
    "abs": (lambda x, y: apply("sign", x),),
    "exp": (lambda x, y: y,),
    "expm1": (lambda x, y: apply("exp", x),),
    "log": (lambda x, y: _inverse(x),),
    "log2": (lambda x, y: _over(1 / math.log(2), x),),
    "log10": (lambda x, y: _over(1 / math.log(10), x),),
    "log1p": (lambda x, y: _inverse(_plus(1, x)),),
    "log1mexp": (lambda x, y: apply("neg", apply("exp", _minus(x, y))),),
    "softplus": (lambda x, y: apply("sigmoid", x),),
    "sigmoid": (lambda x, y: _times(y, _minus(1, y)),),
    "sin": (lambda x, y: apply("cos", x),),
    "cos": (lambda x, y: apply("neg", apply("sin", x)),),
    "tan": (lambda x, y: _plus(1, _square(y)),),
    "sinh": (lambda x, y: apply("cosh", x),),
    "cosh": (lambda x, y: apply("sinh", x),),
    "tanh": (lambda x, y: _minus(1, _square(y)),),
    "arcsin": (lambda x, y: _inverse(_root(_minus(1, _square(x)))),),
    "arccos": (lambda x, y: _over(-1, _root(_minus(1, _square(x)))),),
    "arctan": (lambda x, y: _inverse(_plus(1, _square(x))),),
    "arcsinh": (lambda x, y: _inverse(_root(_plus(_square(x), 1))),),
    "arccosh": (lambda x, y: _inverse(_root(_minus(_square(x), 1))),),
    "arctanh": (lambda x, y: _inverse(_minus(1, _square(x))),),
}
_SPECIAL: dict[str, tuple[Rule | None, ...]] = {
    "gammaln": (lambda x, y: _special("psi", x),),
    "gamma": (lambda x, y: _times(y, _special("psi", x)),),
    "erf": (lambda x, y: _times(_ERF, _bell(x)),),
    "erfc": (lambda x, y: _times(-_ERF, _bell(x)),),
    "erfcx": (lambda x, y: _minus(_times(2, x, y), _ERF),),
    "erfinv": (lambda x, y: _times(1 / _ERF, _bell(y, 1)),),
    "erfcinv": (lambda x, y: _times(-1 / _ERF, _bell(y, 1)),),
    "i0": (lambda x, y: _special("i1", x),),
    "i1": (lambda x, y: _times(0.5, _plus(_special("i0", x), _special("iv", 2, x))),),
    "ive": (None, lambda v, x, y: _minus(_neighbours("ive", v, x), _times(apply("sign", x), y))),
    "kve": (None, lambda v, x, y: _minus(y, _neighbours("kve", v, x))),
    "gammainc": (None, _gamma_density),
    "gammaincc": (None, lambda *given: apply("neg", _gamma_density(*given))),
    "betainc": (None, None, _beta_density),
}
RULES = _ELEMENTARY | {SCIPY_PREFIX + name: rules for name, rules in _SPECIAL.items()}
