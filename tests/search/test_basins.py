"""Profiles and bootstraps of `a + b*shape(x, c)`, against a scan over every c."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from nljack import NonlinearModel

pytestmark = pytest.mark.filterwarnings("ignore::nljack.NLJackWarning")

X = np.arange(20.0)
SHAPES = {
    "(x > c)": (X[:-1, None] + 0.5 < X) * 1.0,
    "maximum(x - c, 0)": np.maximum(X - np.linspace(0, 18, 1801)[:, None], 0),
    "exp(-c*x)": np.exp(-X * np.geomspace(0.05, 2, 400)[:, None]),
}


def scanned_limits(res, y, shapes, least_b):
    def given_a(a):
        b = np.maximum(shapes @ (y - a) / np.square(shapes).sum(axis=1), least_b)
        return np.square(y - a - b[:, None] * shapes).sum(axis=1).min()

    def given_b(b):
        return len(y) * (y - b * shapes).var(axis=1).min()

    cutoff = res.ssr + res.scale * stats.t.ppf(0.975, res.df_resid) ** 2

    def end(ssr, estimate, far):
        inside = ssr(far) < cutoff
        return far if inside else optimize.brentq(lambda v: ssr(v) - cutoff, estimate, far)

    a, b = res.params[:2]
    return [
        [end(given_a, a, a - 9), end(given_a, a, a + 9)],
        [end(given_b, b, max(b - 9, least_b)), end(given_b, b, b + 9)],
    ]


@pytest.mark.parametrize(
    ("shape", "truth", "seed"),
    [
        *(("(x > c)", 1.5 * (X > 9.5), seed) for seed in (2, 3, 4)),
        *(("maximum(x - c, 0)", 0.5 * np.maximum(X - 10, 0), seed) for seed in (2, 3)),
    ],
)
def test_likelihood_intervals_allow_for_every_place_of_a_kink(shape, truth, seed):
    y = 1 + truth + np.random.default_rng(seed).normal(size=20)
    res = NonlinearModel(f"y ~ a + b*{shape}", {"x": X, "y": y}).fit()
    expected = scanned_limits(res, y, SHAPES[shape], -np.inf)
    assert_allclose(res.conf_int(method="likelihood")[:2], expected, atol=1e-4)


def test_a_rate_comes_back_when_its_amplitude_leaves_zero():
    y = 5 + np.random.default_rng(4).normal(size=20)
    bounds = {"b": (0, None), "c": (0.05, 2)}
    res = NonlinearModel("y ~ a + b*exp(-c*x)", {"x": X, "y": y}, bounds=bounds).fit()
    assert res.params["b"] == 0
    expected = scanned_limits(res, y, SHAPES["exp(-c*x)"], 0)
    assert_allclose(res.conf_int(method="likelihood")[:2], expected, atol=1e-4)


def test_the_bootstrap_moves_a_kink_to_its_best_place():
    rng, shapes = np.random.default_rng(3), SHAPES["maximum(x - c, 0)"]
    y = 1 + 0.5 * np.maximum(X - 10, 0) + rng.normal(size=20)
    res = NonlinearModel("y ~ a + b*maximum(x - c, 0)", {"x": X, "y": y}).fit()
    samples = res.fittedvalues.to_numpy() + rng.normal(0, np.sqrt(res.scale), (4000, 20))
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    places = 0.01 * (np.square(samples @ centred.T) / np.square(centred).sum(axis=1)).argmax(axis=1)
    found = res.bootstrap("parametric", 999, rng=0).replicates["c"].dropna()
    assert len(found) > 980
    assert stats.ks_2samp(found.round(1), places.round(1)).pvalue > 0.01


def test_resamples_whose_minimum_lies_on_a_kink_do_not_fail():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 100)
    data = {"x": x, "y": np.abs(x - 5) + rng.normal(0, 0.5, 100)}
    boot = NonlinearModel("y ~ a + b*abs(x - c)", data).fit().bootstrap(rng=0)
    assert np.isclose(boot.replicates["c"].to_numpy()[:, None], x, 0, 1e-7).any()
    assert boot.failed.empty
