"""Sums of many or narrow terms, and what is said when a fit misses them."""

import numpy as np
import pytest
from curve_shapes import sample
from field_curves import GAUSS, OTHERS, PEAKS, total

from nljack import ConvergenceWarning, IdentifiabilityWarning, NonlinearModel
from nljack._search.terms import terms_to_build

QUICK = ("one width for all",)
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


def peak(x, place, height, width):
    return height * np.exp(-(((x - place) / width) ** 2))


def test_the_amplitude_among_a_functions_arguments_is_found():
    formula = f"y ~ {total('peak(x, m#, A#, s#)', 2)}"
    model = NonlinearModel(formula, {"x": X, "y": TWO_PEAKS}, functions={"peak": peak})
    terms = terms_to_build(model._problem.mean, np.random.default_rng(0).uniform(5, 50, (4, 6)))
    assert [model.param_names[j] for term in terms for j in term.amplitudes] == ["A1", "A2"]


@pytest.mark.slow
def test_peaks_in_a_users_function_are_built_too():
    y = peak(X[:, None], np.array([12, 35, 61, 83]), np.array([3, 1, 4, 2]), 1).sum(axis=1) + NOISE
    formula = f"y ~ {total('peak(x, m#, A#, s#)', 4)}"
    res = NonlinearModel(formula, {"x": X, "y": y}, functions={"peak": peak}).fit()
    assert res.ssr <= NOISE @ NOISE
