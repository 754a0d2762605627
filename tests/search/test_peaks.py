"""Sums of many or narrow terms, and what is said when a fit misses them."""

import numpy as np
import pytest
from curve_shapes import sample
from field_curves import GAUSS, OTHERS, PEAKS, total

from nljack import ConvergenceWarning, IdentifiabilityWarning, NonlinearModel

QUICK = ("one width for all", "one narrow line")
X = np.linspace(0, 100, 200)
NOISE = np.random.default_rng(0).normal(0, 0.05, 200)
TWO_PEAKS = 4 * np.exp(-((X - 30) ** 2) / 8) + 2 * np.exp(-((X - 70) ** 2) / 8) + NOISE
MISFIT = "does not follow the data"


def notes(res):
    return " ".join(res.summary().notes)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in PEAKS | OTHERS]
)
def test_the_best_minimum_is_reached(name):
    model, best = sample(name, 0)
    assert model.fit().ssr <= best * (1 + 1e-6)


def test_a_narrow_peak_in_each_group():
    rng, x, g = np.random.default_rng(1), np.tile(X, 4), np.repeat(range(4), 200)
    places, noise = rng.uniform(10, 90, 4), rng.normal(0, 0.05, 800)
    y = 0.2 + (1 + g) / (1 + ((x - places[g]) / 0.6) ** 2) + noise
    res = NonlinearModel("y ~ c + lorentzian(x, A[g], m[g], s)", {"x": x, "y": y, "g": g}).fit()
    assert res.ssr <= noise @ noise


def test_a_lost_peak_is_not_blamed_on_the_formula():
    bounds = {"m2": (1000, 2000), "s2": (1, 3)}
    model = NonlinearModel(f"y ~ {total(GAUSS, 2)}", {"x": X, "y": TWO_PEAKS}, bounds=bounds)
    with pytest.warns((IdentifiabilityWarning, ConvergenceWarning), match=MISFIT):
        res = model.fit([4, 30, 2, 2, 1500, 2], maxiter=50)
    assert "redundan" not in notes(res)


def test_a_true_minimum_that_leaves_a_peak_out_gets_a_note():
    data = {"x": X, "y": TWO_PEAKS + 3 * np.exp(-((X - 50) ** 2) / 8)}
    start = [4, 30, 2, 2, 70, 2]
    model = NonlinearModel(f"y ~ {total(GAUSS, 2)}", data)
    assert MISFIT in notes(model.fit(start))
    assert MISFIT not in notes(NonlinearModel(model.formula, {"x": X, "y": TWO_PEAKS}).fit(start))
