"""Confidence regions and profiles, against the sum of squares computed directly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path as Polygon
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nljack
from nljack import NonlinearModel

BOD = pd.read_csv(Path(__file__).parents[1] / "reference/r/bod.csv")


def duncan(x, t1, t2):
    return t1 / (t1 - t2) * (np.exp(-t2 * x) - np.exp(-t1 * x))


def bod(x, a, k):
    return -a * np.expm1(-k * x)


def fit(name, **options):
    ds = nljack.datasets.load(name)
    return NonlinearModel(ds.formula, ds.data, **options).fit(), ds.data


def fit_bod():
    return NonlinearModel("demand ~ A*(1 - exp(-k*Time))", BOD).fit([20, 0.5])


def ssr(curve, x, y, points):
    columns = np.asarray(points).T[:, :, None]
    return np.square(np.asarray(y) - curve(np.asarray(x), *columns)).sum(axis=1)


def cutoff(res, alpha=0.05, k=2):
    return res.ssr + res.scale * k * stats.f.isf(alpha, k, res.df_resid)


def assert_encloses_the_region(line, curve, x, y, limit):
    """On a grid around the line, being inside it means having a low enough sum of squares."""
    low, high = line.min(axis=0), line.max(axis=0)
    axes = np.linspace(low - (high - low) / 5, high + (high - low) / 5, 97).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    ratio = ssr(curve, x, y, grid) / limit
    clear = np.abs(ratio - 1) > 0.005  # the line is made of chords
    assert (ratio < 1).sum() > 100
    assert (Polygon(line).contains_points(grid) == (ratio < 1))[clear].all()


def test_duncan_boundary_is_the_closed_contour():
    res, data = fit("duncan")
    region = res.conf_region()
    line = region.boundary()
    assert list(line.columns) == ["theta1", "theta2"]
    assert region.is_bounded
    assert (line.iloc[0] == line.iloc[-1]).all()
    assert_allclose(ssr(duncan, data.x, data.y, line), cutoff(res), rtol=1e-7)
    assert_encloses_the_region(line.to_numpy(), duncan, data.x, data.y, cutoff(res))


def test_a_banana_is_followed_to_its_tips():
    res = fit_bod()
    line = res.conf_region(alpha=0.1).boundary().to_numpy()
    assert_encloses_the_region(line, bod, BOD.Time, BOD.demand, cutoff(res, 0.1))
    assert line[:, 0].max() > res.params["A"] + 9 * res.bse["A"]


@pytest.mark.parametrize(("alpha", "pieces"), [(0.05, 1), (0.01, 2)])
def test_an_open_region_is_reported_and_not_closed(alpha, pieces):
    # R: the profile t of BOD levels off at 3.54 for k and 4.11 for A. The radius is 3.73, then 6.
    res = fit_bod()
    region = res.conf_region(alpha=alpha)
    line = region.boundary()
    assert not region.is_bounded
    assert line.index.nunique() == pieces
    assert_allclose(ssr(bod, BOD.Time, BOD.demand, line), cutoff(res, alpha), rtol=1e-7)
    assert line["k"].max() > 500
    assert region.contains([BOD.demand.mean(), 1e9])


def test_contains_agrees_with_the_sum_of_squares_for_four_parameters():
    res, data = fit("tetracycline")
    points = np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), 200)
    sums = np.array([np.square(data.y - res.model.predict(p)).sum() for p in points])
    expected = sums <= cutoff(res, k=4)
    assert 20 < expected.sum() < 180
    region = res.conf_region()
    assert (region.contains(points) == expected).all()
    assert region.contains(res.params[::-1]) is True
    with pytest.raises(nljack.InputError, match=r"params=\['theta1', 'theta2'\]"):
        region.boundary()


def test_other_parameters_are_profiled_out():
    res, data = fit("tetracycline")
    region = res.conf_region(params=["theta2", "theta1"])
    line = region.boundary()
    for t2, t1 in line.to_numpy()[::12]:

        def resid(rest, t1=t1, t2=t2):
            x = data.x.to_numpy() - rest[1]
            return data.y.to_numpy() - rest[0] * (np.exp(-t1 * x) - np.exp(-t2 * x))

        least = optimize.least_squares(resid, [2.6, 0.4], xtol=1e-14, ftol=1e-14).cost * 2
        assert least == pytest.approx(cutoff(res), rel=1e-7)
    tip = line.iloc[line["theta2"].argmax()]
    assert region.contains(tip - [1e-3, 0])
    assert not region.contains(tip + [1e-3, 0])


@pytest.mark.parametrize("method", ["likelihood", "wald"])
def test_a_linear_model_has_the_f_ellipse(method):
    res, data = fit("miller")
    line = res.conf_region(method).boundary()
    assert_allclose(ssr(lambda x, a, b: a + b * x, data.x, data.y, line), cutoff(res), rtol=1e-7)


@pytest.mark.parametrize("center", ["jackknife", "estimate"])
def test_jackknife_ellipse(center):
    res, _ = fit("duncan")
    jack = res.jackknife("linear")
    region = res.conf_region("jackknife", kind="linear", center=center)
    middle = jack.params if center == "jackknife" else res.params
    gaps = (region.boundary() - middle).to_numpy()
    distances = np.einsum("bi,ij,bj->b", gaps, np.linalg.inv(jack.cov_params()), gaps)
    assert_allclose(distances, 2 * stats.f.ppf(0.95, 2, 22), rtol=1e-9)
    assert region.contains(middle.to_numpy() + 0.999 * gaps).all()
    assert not region.contains(middle.to_numpy() + 1.001 * gaps).any()


@pytest.mark.parametrize("method", ["likelihood", "wald", "jackknife"])
def test_a_region_for_one_parameter_is_its_interval(method):
    res, _ = fit("duncan")
    ends = res.conf_region(method, params="theta2").boundary()["theta2"]
    assert_allclose(ends, res.conf_int(method=method).loc["theta2"])


def test_bounds_cut_the_region():
    res, data = fit("duncan", bounds={"theta1": (0.19, None), "theta2": (None, 0.5)})
    region = res.conf_region()
    line = region.boundary()
    on_contour = np.isclose(ssr(duncan, data.x, data.y, line), cutoff(res), rtol=1e-7)
    on_bound = np.isclose(line["theta1"], 0.19) | np.isclose(line["theta2"], 0.5)
    assert (on_contour | on_bound).all()
    assert np.hypot(line["theta1"] - 0.19, line["theta2"] - 0.5).min() < 1e-4
    assert not region.contains([0.189, 0.43])
    assert res.conf_int(method="likelihood").loc["theta1", 0] == 0.19


def test_calendar_years_change_nothing_but_the_amplitude():
    years = np.arange(1990.0, 2015)
    y = np.exp(0.05 * (years - 1990)) + np.random.default_rng(0).normal(0, 0.3, 25)
    raw, centred = (
        NonlinearModel("y ~ a*exp(b*x)", {"x": x, "y": y}).fit() for x in (years, years - 2000)
    )
    limits = raw.conf_int(method="likelihood")
    assert_allclose(limits.loc["b"], centred.conf_int(method="likelihood").loc["b"], rtol=1e-7)
    for a in limits.loc["a"]:
        held = NonlinearModel("y ~ a*exp(b*x)", {"x": years, "y": y}, fixed={"a": a})
        least = held.fit([-np.log(a) / 2000]).ssr
        assert least == pytest.approx(cutoff(raw, k=1), rel=1e-7)
    line = raw.conf_region().boundary()
    assert_allclose(ssr(lambda x, a, b: a * np.exp(b * x), years, y, line), cutoff(raw), rtol=1e-7)
    assert line["a"].max() / line["a"].min() > 1e15


def test_overflow_is_not_mistaken_for_the_end_of_an_interval():
    # With no signal, a = 0 fits for every b, so nothing limits b.
    x = np.linspace(0, 10, 25)
    y = np.cos(np.pi * np.arange(25)) * np.sin(np.pi * x / 10) + 0.05
    res = NonlinearModel("y ~ a*exp(-b*x)", {"x": x, "y": y}).fit([0.05, 0.0])
    assert y @ y < cutoff(res, k=1)
    assert res.conf_int(method="likelihood").loc["b"].tolist() == [-np.inf, np.inf]


def test_an_interval_stops_at_the_edge_of_the_domain():
    x = np.linspace(1, 10, 12)
    y = 2 * np.sqrt(x - 0.8) + 0.8 * np.cos(2.2 * np.arange(12) + 1.4)
    res = NonlinearModel("y ~ a*sqrt(x - c)", {"x": x, "y": y}).fit()
    at_edge = np.linalg.lstsq(np.sqrt(x - 1)[:, None], y, rcond=None)[1][0]
    assert at_edge < cutoff(res, k=1)
    assert res.conf_int(method="likelihood").loc["c", 1] == pytest.approx(1, abs=1e-9)


def test_profile_traces_match_the_closed_form():
    # For given k the best A is a regression through the origin.
    res = fit_bod()
    trace = res.profile("k", alpha=0.05)["k"]
    basis = bod(BOD.Time.to_numpy(), 1, trace[["k"]].to_numpy())
    best = basis @ BOD.demand / np.square(basis).sum(axis=1)
    rise = ssr(bod, BOD.Time, BOD.demand, np.column_stack([best, trace["k"]])) - res.ssr
    assert_allclose(trace["A"], best, rtol=1e-9)
    assert_allclose(trace["tau"] ** 2, rise / res.scale, atol=1e-9)
    assert_allclose(trace["tau"].iloc[[0, -1]], stats.t.ppf([0.025, 0.975], 4), rtol=1e-7)


def test_profiling_warns_when_it_finds_a_better_minimum():
    # The sum of squares has minima near b = -1 and b = 1, and the second is lower.
    data = {"x": [1.0, 1, 1, 0, 0, 0], "y": [9.0, 10, 11, -0.9, 0.1, 1.1]}
    res = NonlinearModel("y ~ x*(9 + b^2) + (1 - x)*b/2", data).fit([-1.0])
    assert res.params["b"] < 0
    with pytest.warns(nljack.InferenceWarning, match="lower sum of squares"):
        res.conf_int(method="likelihood")


def test_a_profile_that_levels_off_slowly_is_open():
    # One chick of R's ChickWeight. Gompertz curves tend to an exponential as A and b grow.
    days = np.array([0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 21])
    data = {"t": days, "y": [42, 51, 59, 64, 76, 93, 106, 125, 149, 171, 199, 205]}
    res = NonlinearModel("y ~ A*exp(-b*c^t)", data).fit()
    assert NonlinearModel("y ~ a*exp(k*t)", data).fit().ssr < cutoff(res, k=1)
    assert res.conf_int(method="likelihood")[1].tolist()[:2] == [np.inf, np.inf]


def test_the_place_of_a_step_has_a_likelihood_interval():
    x = np.arange(30.0)
    y = (x > 12) + 0.45 * np.cos(2.2 * x)
    with pytest.warns(nljack.IdentifiabilityWarning):
        res = NonlinearModel("y ~ a + b*(x > c)", {"x": x, "y": y}).fit()
    sums = np.array([k * y[:k].var() + (30 - k) * y[k:].var() for k in range(1, 30)])
    inside = np.flatnonzero(sums <= cutoff(res, k=1))
    assert (np.diff(inside) == 1).all()
    assert_allclose(res.conf_int(method="likelihood").loc["c"], [inside[0], inside[-1] + 1])
