"""The operations a formula may use: how to compute each, and its derivative as a formula.

To add a function of one argument, add a line to `UNARY`.
"""

import operator
from collections.abc import Callable

import numpy as np

from nljack._common import FloatArray, load

# What a part of a formula computes to. It broadcasts to (problems, rows), and a part that holds
# neither may be a NumPy scalar, which behaves as an array of no dimensions.
Value = FloatArray
Operation = Callable[..., Value]


def _special(name: str) -> Operation:
    def function(u: Value) -> Value:
        compute: Operation = getattr(load("scipy.special"), name)
        return compute(u)

    return function


def _indicator(test: Operation) -> Operation:
    # A comparison with NaN must stay NaN, or log(x) > 0 would quietly be 0 at x = -1.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(condition: Value, a: Value, b: Value) -> Value:
    chosen = np.where(condition != 0, a, b)
    unknown = np.isnan(condition)
    return np.where(unknown, np.nan, chosen) if unknown.any() else chosen


# The derivative is written in the argument `u` and the function's own value `f`.
UNARY: dict[str, tuple[Operation, str]] = {
    "exp": (np.exp, "f"),
    "expm1": (np.expm1, "exp(u)"),
    "log": (np.log, "1/u"),
    "log1p": (np.log1p, "1/(1 + u)"),
    "log2": (np.log2, "1/log(2)/u"),
    "log10": (np.log10, "1/log(10)/u"),
    "sqrt": (np.sqrt, "0.5/f"),
    "abs": (np.abs, "2*(u >= 0) - 1"),
    "sin": (np.sin, "cos(u)"),
    "cos": (np.cos, "-sin(u)"),
    "tan": (np.tan, "1 + f^2"),
    "arcsin": (np.arcsin, "1/sqrt((1 - u)*(1 + u))"),
    "arccos": (np.arccos, "-1/sqrt((1 - u)*(1 + u))"),
    "arctan": (np.arctan, "1/(1 + u^2)"),
    "sinh": (np.sinh, "cosh(u)"),
    "cosh": (np.cosh, "sinh(u)"),
    "tanh": (np.tanh, "(1/cosh(u))^2"),
    "arcsinh": (np.arcsinh, "1/sqrt(u^2 + 1)"),
    "arccosh": (np.arccosh, "1/sqrt((u - 1)*(u + 1))"),
    "arctanh": (np.arctanh, "1/((1 - u)*(1 + u))"),
    "erf": (_special("erf"), "2/sqrt(pi)*exp(-u^2)"),
    "expit": (_special("expit"), "f*expit(-u)"),
}
ALIASES = {"a" + name[3:]: name for name in UNARY if name.startswith("arc")}
ARITY = {**dict.fromkeys([*UNARY, *ALIASES], 1), "minimum": 2, "maximum": 2, "where": 3}

COMPARISONS: dict[str, Operation] = {
    "<": _indicator(np.less),
    "<=": _indicator(np.less_equal),
    ">": _indicator(np.greater),
    ">=": _indicator(np.greater_equal),
    "==": _indicator(np.equal),
    "!=": _indicator(np.not_equal),
}
KINKS = frozenset([*COMPARISONS, "abs", "minimum", "maximum"])

# Operators, not ufuncs: on NumPy's scalars they are ten times quicker.
COMPUTE: dict[str, Operation] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": np.power,
    "negate": operator.neg,
    "square": np.square,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "where": _where,
    **COMPARISONS,
    **{name: function for name, (function, _) in UNARY.items()},
}

# A factor this small has underflowed because its partner overflowed, as in a logistic's tail.
_VANISHED = 1e-250


def _multiply_limit(a: Value, b: Value) -> Value:
    product = a * b
    vanished = (np.abs(a) < _VANISHED) | (np.abs(b) < _VANISHED)
    return np.where(vanished & ~np.isfinite(product), 0.0, product)


def _divide_limit(a: Value, b: Value) -> Value:
    return np.where((a == 0) | np.isinf(b), 0.0, a / b)


# In a derivative of a finite value, 0 * inf arises where a row has reached a plateau (x^h at
# x = 0, or 1/(1 + exp(800))). The zero is the faster of the two there, so the limit is 0.
COMPUTE_LIMITS: dict[str, Operation] = {**COMPUTE, "*": _multiply_limit, "/": _divide_limit}
