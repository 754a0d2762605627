"""Hinkley's tools: outliers, robust means, design moments and two-stage weights."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nljack
from nljack import FitError, InferenceWarning, InputError, NonlinearModel, datasets

LINE = "y ~ b1 + b2*x"
ENLARGER = datasets.load("enlarger").data
SAMPLE = np.random.default_rng(0).standard_t(2, 30)


def fitted(name):
    ds = datasets.load(name)
    return NonlinearModel(ds.formula, ds.data.set_axis(ds.data.index + 1)).fit()


def of_mean(values):
    """Return a jackknife whose pseudo-values are `values`."""
    return nljack.jackknife(np.mean, values)


# Outliers.


def test_outliers_are_robust_distances_in_order():
    scores = (SAMPLE - np.median(SAMPLE)) / stats.median_abs_deviation(SAMPLE, scale="normal")
    rows = [i for i in np.argsort(-np.abs(scores)) if abs(scores[i]) > 1.5]
    found = of_mean(SAMPLE).outliers(1.5)
    assert list(found.index) == rows
    assert_allclose(found["mean"], scores[rows])


def test_duncans_three_rows_stand_out_in_the_table_and_both_plots():
    res = fitted("duncan")
    jack = res.jackknife()
    assert sorted(jack.outliers().index) == [9, 18, 19]
    pyplot.switch_backend("agg")
    for figure in (jack.plot(), jack.plot(res.jackknife("linear"))):
        labels = [{text.get_text() for text in ax.texts} - {""} for ax in figure.axes]
        pyplot.close(figure)
        assert labels == [{"9"}, {"18", "19"}]


@pytest.mark.parametrize("values", [[0.1] * 9, [0.1] * 14 + [0.7] * 6, [0.3, 0.9] * 5 + [0.3]])
def test_rounding_among_ties_makes_no_outliers(values):
    assert of_mean(np.random.default_rng(0).permutation(values)).outliers().empty


def test_one_value_apart_from_ties_is_an_outlier():
    assert list(of_mean([0.1] * 9 + [5.0]).outliers().index) == [9]


@pytest.mark.parametrize("groups", [2, 3])
def test_rows_are_not_outliers_for_moving_their_own_groups_parameter(groups):
    x, g = np.tile(np.linspace(1, 2, 10), groups), np.repeat(np.arange(groups), 10)
    y = (2 + g) * np.exp(-x) + 0.01 * np.resize([1, -1], len(x))
    y[4] += 0.15
    submodels = dict.fromkeys("ak", "0 + C(g)")
    res = NonlinearModel("y ~ a*exp(-k*x)", {"x": x, "y": y, "g": g}, submodels=submodels).fit()
    alone = NonlinearModel("y ~ a*exp(-k*x)", {"x": x[:10], "y": y[:10]}).fit()
    assert set(res.jackknife().outliers().index) <= {4, *alone.jackknife().outliers().index}


# Robust means.


@pytest.mark.parametrize("trim", [0, 0.1, 0.25, 0.45])
def test_trimmed_mean(trim):
    found, cut = of_mean(SAMPLE).robust(trim=trim), int(trim * 30)
    kept = 30 - 2 * cut
    winsorized = np.asarray(stats.mstats.winsorize(SAMPLE, (trim, trim)))
    assert_allclose(found.params, stats.trim_mean(SAMPLE, trim))
    assert_allclose(found.bse, np.sqrt(30 * winsorized.var() / (kept * (kept - 1))))
    ranks = stats.rankdata(SAMPLE)
    assert list(found.downweighted["mean"]) == list((ranks <= cut) | (ranks > 30 - cut))


@pytest.mark.parametrize("tuning", [None, 0.5, 2.0])
def test_huber_minimises_its_loss(tuning):
    norm = sm.robust.norms.HuberT(tuning or 1.345)
    scale = stats.median_abs_deviation(SAMPLE, scale="normal")
    centre = optimize.minimize_scalar(lambda m: norm.rho((SAMPLE - m) / scale).sum(), tol=1e-12).x
    u = (SAMPLE - centre) / scale
    found = of_mean(SAMPLE).robust("huber", tuning=tuning)
    assert_allclose(found.params, centre, atol=1e-7)
    se = scale * stats.sem(norm.psi(u)) / norm.psi_deriv(u).mean()
    assert_allclose(found.bse, se, rtol=1e-6)
    assert list(found.downweighted["mean"]) == list(norm.weights(u) < 1)


@pytest.mark.parametrize("options", [{"trim": 0}, {"method": "huber", "tuning": 1e6}])
def test_with_nothing_cut_a_robust_mean_is_the_jackknife(options):
    jack = fitted("duncan").jackknife()
    assert_allclose(jack.robust(**options).params, jack.params)
    assert_allclose(jack.robust(**options).bse, jack.bse)


@pytest.mark.parametrize("method", ["trimmed", "huber"])
def test_robust_standard_errors_match_the_spread_of_the_estimates(method):
    count = 600
    samples = np.random.default_rng(1).standard_t(3, (80, count))
    found = nljack.jackknife(lambda x: x.mean(axis=0), samples).robust(method)
    assert_allclose(np.sqrt((found.bse**2).mean()), found.params.std(), rtol=4 / np.sqrt(2 * count))


def test_on_an_unbalanced_design_the_trimmed_standard_error_is_half_the_truth_as_documented():
    count, model = 150, NonlinearModel(LINE, ENLARGER)
    samples = model.simulate([0, 1], 1, count, rng=0)
    fits = [NonlinearModel(LINE, ENLARGER.assign(y=y)).fit([0, 1]) for _, y in samples.items()]
    found = [res.jackknife("weighted").robust() for res in fits]
    slopes, errors = np.transpose([(f.params["b2"], f.bse["b2"]) for f in found])
    assert_allclose(np.sqrt(np.mean(errors**2)) / slopes.std(), 0.5, rtol=4 / np.sqrt(2 * count))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["trimmed", "huber"]), st.integers(-20, 20), st.integers(2, 7))
def test_robust_means_follow_the_units_and_ignore_how_wild_an_outlier_is(method, power, wild):
    unit = -(10.0**power)
    plain = of_mean([*SAMPLE, 50]).robust(method)
    changed = of_mean(unit * (3 + np.array([*SAMPLE, 10.0**wild]))).robust(method)
    assert_allclose(changed.params / unit - 3, plain.params, atol=1e-7)
    assert_allclose(changed.bse / -unit, plain.bse, rtol=1e-6)


@pytest.mark.parametrize("method", ["trimmed", "huber"])
def test_robust_mean_of_a_constant(method):
    found = of_mean([0.1] * 11).robust(method)
    assert_allclose([found.params.item(), found.bse.item()], [0.1, 0], atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "median"}, "'trimmed' or 'huber'"),
        ({"trim": 5}, "fraction cut from each end"),
        ({"trim": -0.1}, "at least 0"),
        ({"trim": 0.45}, "leave two of the 5"),
        ({"tuning": 2}, "goes with"),
        ({"method": "huber", "trim": 0.1}, "goes with"),
        ({"method": "huber", "tuning": 0}, "above 0"),
    ],
)
def test_bad_robust_arguments(options, message):
    with pytest.raises(InputError, match=message):
        of_mean(SAMPLE[:5]).robust(**options)


def test_overlapping_subsets_have_no_robust_mean():
    with pytest.raises(InputError, match="Use d=1"):
        nljack.jackknife(np.mean, SAMPLE, d=2).robust()


# Design moments.


@pytest.mark.filterwarnings("ignore::nljack.RefitWarning")
@pytest.mark.parametrize("formula", [LINE, f"{LINE} + b3*(x == 2)"], ids=["line", "leverage 1"])
def test_design_moments_equal_an_enumeration_of_the_errors(formula):
    # Each of the five is the mean of a quadratic in the errors, so signs serve for any errors.
    x, weights = np.array([0.0, 1, 2, 4, 9]), np.array([1, 2, 0.5, 1, 3])
    sigma = np.array([1, 0.5, 2, 1.5, 3])
    terms = []
    for signs in itertools.product([-1, 1], repeat=5):
        y = signs * sigma / np.sqrt(weights)
        res = NonlinearModel(formula, {"x": x, "y": y}, weights=weights).fit()
        jack, weighted = res.jackknife(), res.jackknife("weighted")
        spreads = [np.outer(estimate, estimate) for estimate in (res.params, jack.params)]
        terms.append([*spreads, res.cov_params(), jack.cov_params(), weighted.cov_params()])
    found = res.design_moments(sigma)
    expectations = [found.expected_usual, found.expected_balanced, found.expected_weighted]
    assert_allclose(
        [found.cov_estimate, found.cov_jackknife, *expectations], np.mean(terms, axis=0), rtol=1e-8
    )


def test_a_balanced_design_has_unbiased_usual_and_weighted_variances():
    res = NonlinearModel(LINE, {"x": np.repeat([0, 1], 4), "y": SAMPLE[:8]}).fit()
    # Hinkley's (2.7) with every leverage 1/4: (n - 1)/n over 1 - 1/4.
    assert_allclose(res.design_moments().summary_frame(), [[1, 7 / 6, 1]] * 2)


def test_the_design_of_a_curve_is_its_jacobian():
    res, x = fitted("patients"), datasets.load("patients").data.x.to_numpy()
    a, b = res.params
    tangent = {"u": np.exp(b * x), "v": a * x * np.exp(b * x), "y": SAMPLE[:15]}
    plane = NonlinearModel("y ~ b1*u + b2*v", tangent).fit()
    assert_allclose(
        res.design_moments(x).expected_balanced, plane.design_moments(x).expected_balanced
    )
    assert_allclose(res.design_moments().cov_estimate, res.cov_params())


@pytest.mark.parametrize("sigma", [-1, np.nan, [1, 2], "absent"])
def test_design_moments_refuse_a_bad_sigma(sigma):
    with pytest.raises(InputError, match="sigma"):
        fitted("miller").design_moments(sigma)


# Two-stage weights.


@pytest.mark.parametrize("first", [np.ones(56), np.linspace(1, 4, 56)], ids=["plain", "weighted"])
def test_reweight_is_statsmodels_wls_in_two_stages(first):
    data = ENLARGER.assign(g=np.digitize(ENLARGER.x, [2.1, 2.5]))
    design = sm.add_constant(data.x)
    squares = pd.Series(sm.WLS(data.y, design, first).fit().wresid ** 2)
    weights = first / squares.groupby(data.g).transform("mean")
    expected = sm.WLS(data.y, design, weights).fit()
    res = NonlinearModel(LINE, data, weights=first).fit()
    second = res.reweight("g")
    assert_allclose(second.model.weights, weights)
    assert_allclose(second.params, expected.params)
    assert_allclose(second.cov_params(), expected.cov_params())
    assert_allclose(res.model.weights, first)


def test_reweighted_variances_are_not_scaled_again_by_a_fixed_scale():
    model = NonlinearModel(LINE, ENLARGER)
    second = model.fit(cov_type="fixed scale", cov_kwds={"scale": 4}).reweight(ENLARGER.x > 2.5)
    design = sm.add_constant(ENLARGER.x).to_numpy()
    information = design.T * second.model.weights.to_numpy() @ design
    assert_allclose(second.cov_params(), np.linalg.inv(information))


def test_reweight_of_a_curve_skips_the_rows_not_in_use():
    ds = datasets.load("duncan")
    holes = ds.data.assign(y=ds.data.y.mask(ds.data.index == 3), w=1.0 * (ds.data.index != 20))
    rest = ds.data.drop([3, 20])
    first = NonlinearModel(ds.formula, holes, weights="w").fit()
    weights = 1 / (first.resid**2).groupby(rest.x).transform("mean")
    expected = NonlinearModel(ds.formula, rest, weights=weights).fit()
    with pytest.warns(InferenceWarning, match="under 10 rows"):
        second = first.reweight("x")
    assert_allclose(second.params, expected.params)
    assert_allclose(second.jackknife().bse, expected.jackknife().bse)


def test_reweight_refuses_a_group_of_one_row():
    with pytest.raises(FitError, match="group 'alone'"):
        fitted("enlarger").reweight(["alone"] + ["rest"] * 55)
