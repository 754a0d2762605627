"""Special functions, and the families in which their derivatives lie. SciPy is loaded on use."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nljack._common import FloatArray, load

ComplexArray = NDArray[np.complex128]

# The recurrence for the Faddeeva function's nth derivative loses |z|^2n of its precision, and the
# asymptotic series errs by about exp(-|z|^2). Here both leave eight digits in the fourth.
_FAR = 6.0
_SERIES_TERMS = 30  # At `_FAR` the terms shrink no further.


def from_scipy(name: str) -> Callable[..., FloatArray]:
    """Return a function of `scipy.special`, without importing that yet."""

    def function(*arguments: FloatArray) -> FloatArray:
        compute: Callable[..., FloatArray] = getattr(load("scipy.special"), name)
        return compute(*arguments)

    return function


def lambertw(u: FloatArray) -> FloatArray:
    """Return the principal branch of Lambert's W, and NaN below -1/e, where it is complex."""
    w = load("scipy.special").lambertw(u)
    return np.where(w.imag == 0, w.real, np.nan)


def spherical_bessel(order: FloatArray, u: FloatArray) -> FloatArray:
    """Return j_n(u), of which j_0 is sin(u)/u. Its derivatives need no division by u."""
    n = int(order)
    parity = np.where(u < 0, (-1.0) ** n, 1.0)  # Older releases of SciPy give NaN below 0.
    return np.asarray(parity * load("scipy.special").spherical_jn(n, np.abs(u)))


def voigt_profile(x: FloatArray, sigma: FloatArray, gamma: FloatArray) -> FloatArray:
    """Return a normal density convolved with a Cauchy one. The sign of `sigma` has no effect."""
    return voigt_real(np.zeros(()), x, sigma, gamma)


def voigt_real(order: FloatArray, *arguments: FloatArray) -> FloatArray:
    """Return a derivative by x of the Voigt profile."""
    return _complex_voigt(int(order), *arguments).real


def voigt_imaginary(order: FloatArray, *arguments: FloatArray) -> FloatArray:
    """Return a derivative by x of the dispersion curve that goes with the Voigt profile."""
    return _complex_voigt(int(order), *arguments).imag


def _complex_voigt(order: int, *arguments: FloatArray) -> ComplexArray:
    """Return a derivative by x of w(z)/(sigma sqrt(2 pi)), z = (x + i gamma)/(sigma sqrt(2))."""
    x, sigma, gamma = np.broadcast_arrays(*arguments)
    point, scale = np.asarray(x + 1j * gamma), np.asarray(math.sqrt(2) * np.abs(sigma))
    # Below the real axis w has a further term, 2 exp(-z^2), which the series lacks.
    distance = np.where(gamma >= 0, x**2 + gamma**2, x**2 - gamma**2)
    far = (distance > (_FAR * scale) ** 2) if order else (scale == 0)
    result = np.empty(point.shape, dtype=np.complex128)
    result[~far] = _by_recurrence(order, point[~far], scale[~far])
    if far.any():
        result[far] = _by_series(order, point[far], scale[far])
    return result


def _by_recurrence(order: int, point: ComplexArray, scale: FloatArray) -> ComplexArray:
    z = point / scale
    w = load("scipy.special").wofz(z)
    carried = 2j / math.sqrt(math.pi)
    for n in range(1, order + 1):
        w, carried = carried - 2 * z * w, -2 * n * w
    return np.asarray(w / (math.sqrt(math.pi) * scale ** (order + 1)))


def _by_series(order: int, point: ComplexArray, scale: FloatArray) -> ComplexArray:
    """Expand the Cauchy profile, i/(pi point), in the moments of the normal one."""
    ratio = (scale / point) ** 2 / 4
    total = np.ones_like(point)
    for k in range(_SERIES_TERMS, 0, -1):
        total = 1 + total * ratio * ((2 * k + order) * (2 * k + order - 1) / k)
    leading = 1j / math.pi * (-1) ** order * math.factorial(order)
    return np.asarray(leading * total / point ** (order + 1))
