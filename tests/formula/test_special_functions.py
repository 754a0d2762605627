"""Special functions and their derivatives, against mpmath at 40 digits or more."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from nljack import NonlinearModel


def jet(mean, theta, x):
    data = {"x": np.resize(x, 9), "y": np.zeros(9)}
    bound = NonlinearModel(f"y ~ {mean}", data)._spec.mean
    return [part[0, : len(x)] for part in bound.derivatives(np.array([theta], dtype=float), 2)]


@pytest.mark.parametrize(
    ("name", "exact", "points"),
    [
        ("erfc", mp.erfc, [-2, 0, 0.3, 9]),
        ("ndtr", mp.ncdf, [-12, 0, 0.3, 2]),
        ("pnorm", mp.ncdf, [-1, 2]),
        ("sign", mp.sign, [-2, 0.3]),
        ("sinc", mp.sincpi, [-7.3, -0.2, 0, 1e-9, 1e-4, 0.5, 40.2]),
        ("gamma", mp.gamma, [-2.5, -0.3, 0.01, 1, 30]),
        ("gammaln", lambda u: mp.log(abs(mp.gamma(u))), [-2.5, 0.01, 3, 500]),
        ("j0", lambda u: mp.besselj(0, u), [-3, 0, 1e-9, 2, 50]),
        ("j1", lambda u: mp.besselj(1, u), [-3, 0, 1e-9, 2, 50]),
        ("lambertw", mp.lambertw, [-0.36, 0, 1e-9, 2, 1e5]),
    ],
)
def test_functions_of_one_argument(name, exact, points):
    value, gradient, hessian = jet(f"{name}(x + a)", [0], points)
    with mp.workdps(60):
        expected = [[float(d) for d in mp.diffs(exact, mp.mpf(u), 2)] for u in points]
    assert_allclose(np.column_stack([value, gradient, hessian[:, 0]]), expected, 1e-11, 1e-45)


def exact_voigt(x, sigma, gamma):
    z = (x + 1j * gamma) / (abs(sigma) * mp.sqrt(2))
    return mp.re(mp.exp(-z * z) * mp.erfc(-1j * z)) / (abs(sigma) * mp.sqrt(2 * mp.pi))


@pytest.mark.parametrize(
    ("sigma", "gamma"), [(0.8, 0.5), (-0.8, 0.5), (1, 0), (1, -0.1), (1e-3, 1), (0.12, 1)]
)
def test_voigt_profile(sigma, gamma):
    x = [0, 0.3, -2, 6.7, 8.4, 8.6, 300]
    value, gradient, hessian = jet("voigt_profile(x + c, s, g)", [0, sigma, gamma], x)
    orders = np.eye(3, dtype=int)
    with mp.workdps(40):

        def exact(order):
            order = tuple(map(int, order))
            return np.array([float(mp.diff(exact_voigt, (u, sigma, gamma), order)) for u in x])

        assert_allclose(value, exact([0, 0, 0]), 1e-12)
        for i in range(3):
            assert_allclose(gradient[:, i], exact(orders[i]), 1e-9, 1e-12)
            for j in range(i + 1):
                assert_allclose(hessian[:, i, j], exact(orders[i] + orders[j]), 1e-7, 1e-10)


def test_voigt_profile_without_its_normal_part_is_cauchys():
    x = np.array([0, 1, -5.0])
    value, gradient, _ = jet("voigt_profile(x, s, g)", [0, 2], x)
    assert_allclose(value, 2 / np.pi / (x**2 + 4))
    assert_allclose(gradient, np.column_stack([0 * x, (x**2 - 4) / np.pi / (x**2 + 4) ** 2]))


def test_lambertw_is_not_defined_where_it_is_complex():
    assert np.isnan(jet("lambertw(x + a)", [0], [-1.0])[0]).all()


X = np.linspace(0.5, 20, 80)


@pytest.mark.parametrize(
    ("mean", "curve", "truth"),
    [
        ("a*erfc(x/b)", lambda a, b: a * special.erfc(X / b), [3, 8]),
        ("a*sinc((x - c)/b)", lambda a, c, b: a * np.sinc((X - c) / b), [3, 9, 1.5]),
        ("a*j0(b*x)", lambda a, b: a * special.j0(b * X), [3, 1.7]),
        ("a*j1(b*x)/x", lambda a, b: a * special.j1(b * X) / X, [3, 0.9]),
        ("a*pnorm(x, m, s)", lambda a, m, s: a * special.ndtr((X - m) / s), [3, 9, 2]),
        ("a*lambertw(b*x)", lambda a, b: a * special.lambertw(b * X).real, [3, 0.4]),
        ("x^k*exp(-x)/gamma(k + 1)", lambda k: X**k * np.exp(-X) / special.gamma(k + 1), [6]),
        ("a*sign(x - c)*(x - c)^2", lambda a, c: a * np.sign(X - c) * (X - c) ** 2, [3, 7]),
    ],
)
def test_fits_need_no_start(mean, curve, truth):
    res = NonlinearModel(f"y ~ {mean}", {"x": X, "y": curve(*truth)}).fit()
    assert_allclose(res.params, truth, 1e-6)


def test_a_step_written_with_sign_is_placed():
    noise = np.random.default_rng(0).normal(0, 0.1, 80)
    data = {"x": X, "y": 1 + 2 * np.sign(X - 7) + noise}
    with pytest.warns(UserWarning, match="'c'"):
        res = NonlinearModel("y ~ a + b*sign(x - c)", data).fit()
    assert res.ssr <= noise @ noise
