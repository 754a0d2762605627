"""The jackknife of any statistic."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from nljack import (
    DataError,
    InferenceWarning,
    InputError,
    NonlinearModel,
    RefitWarning,
    datasets,
    jackknife,
)

X = np.random.default_rng(0).gamma(3, size=11)
LAW = datasets.load("law").data


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("d", [1, 2, 5, 10])
def test_the_mean_has_its_usual_standard_error_for_any_d(d):
    jack = jackknife(np.mean, X, d=d)
    assert len(jack.replicates) == math.comb(11, d)
    assert_allclose(jack.params, X.mean())
    assert_allclose(jack.bse, stats.sem(X))
    assert_allclose(jack.conf_int().iloc[0], stats.t.interval(0.95, 10, X.mean(), stats.sem(X)))


@seeded(25)
@given(st.lists(st.floats(-100, 100), min_size=4, max_size=9), st.integers(1, 3))
def test_the_variance_is_debiased_exactly_for_any_d(values, d):
    assert_allclose(jackknife(np.var, values, d=d).params, np.var(values, ddof=1), atol=1e-9)


def test_ddof():
    assert_allclose(jackknife(np.mean, X, ddof=0).bse, stats.sem(X, ddof=0))


@pytest.mark.parametrize(
    ("statistic", "data", "names"),
    [
        (lambda a: a.std(axis=0), LAW.to_numpy(), ["statistic[0]", "statistic[1]"]),
        (lambda a: tuple(a.std(axis=0)), LAW.to_numpy().tolist(), ["statistic[0]", "statistic[1]"]),
        (lambda f: f.std(ddof=0), LAW, ["LSAT", "GPA"]),
        (lambda f: f.std(ddof=0), LAW.convert_dtypes(), ["LSAT", "GPA"]),
        (lambda f: {c: np.std(f[c]) for c in f}, LAW.to_dict("list"), ["LSAT", "GPA"]),
    ],
    ids=["array", "lists", "frame", "nullable", "dict"],
)
def test_a_vector_statistic(statistic, data, names):
    replicates = np.array([np.delete(LAW.to_numpy(), i, 0).std(axis=0) for i in range(15)])
    jack = jackknife(statistic, data)
    assert list(jack.params.index) == names
    assert_allclose(jack.replicates, replicates)
    assert_allclose(jack.cov_params(), 14 * np.cov(replicates.T, ddof=0))
    assert_allclose(jack.bias, 14 * (replicates.mean(axis=0) - LAW.std(ddof=0)))


def test_more_quantities_than_rows():
    data = np.random.default_rng(0).normal(size=(4, 7))
    assert_allclose(jackknife(lambda a: a.mean(axis=0), data).cov_params(), np.cov(data.T) / 4)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("abcabcabcab")),
        pd.MultiIndex.from_arrays([np.arange(11) % 2, [*"aabbccddeef"]]),
    ],
    ids=["duplicates", "two levels"],
)
def test_a_series_keeps_its_labels(index):
    jack = jackknife(pd.Series.mean, pd.Series(X, index))
    pd.testing.assert_frame_equal(jack.pseudovalues, pd.DataFrame({"mean": X}, index))
    pairs = jackknife(pd.Series.mean, pd.Series(X, index), d=2).replicates
    assert list(pairs.index) == list(itertools.combinations(index, 2))


def test_groups_of_unequal_size():
    frame = pd.DataFrame({"x": X, "g": list("cabacdcbcac")})
    replicates = np.array([X[frame.g != g].var() for g in "abcd"])
    for jack in (
        jackknife(lambda f: f.x.var(ddof=0), frame, groups="g"),
        jackknife(np.var, X, groups=list(frame.g)),
        jackknife(np.var, frame.x, groups=frame.g[::-1]),
    ):
        assert list(jack.replicates.index) == list("abcd")
        assert_allclose(jack.replicates.iloc[:, 0], replicates)
        assert_allclose(jack.conf_int()[1] - jack.params, stats.t.isf(0.025, 3) * jack.bse)
        assert_allclose(jack.bse, np.sqrt(3 * replicates.var()))


def test_a_fit_as_the_statistic_is_the_exact_jackknife():
    ds = datasets.load("patients")
    res = NonlinearModel(ds.formula, ds.data).fit()
    jack = jackknife(lambda f: NonlinearModel(ds.formula, f).fit(res.params).params, ds.data)
    assert_allclose(jack.pseudovalues, res.jackknife().pseudovalues, rtol=1e-8)


def test_subsets_are_sampled_above_the_cap():
    jack = jackknife(np.mean, np.arange(100.0), d=50, max_subsets=400)
    assert_allclose(jack.bse, stats.sem(np.arange(100.0)), rtol=4 / np.sqrt(2 * 400))
    assert "random sample of 400" in " ".join(jack.summary().as_text().split())


def test_a_statistic_cannot_change_the_data():
    def spoiling(a):
        a *= 2
        return a.mean()

    data = X.copy()
    assert_allclose(jackknife(spoiling, data).pseudovalues["spoiling"], 2 * X)
    assert_allclose(data, X)


def test_a_mask_reaches_the_statistic():
    masked = np.ma.masked_greater([*X, 1e9], 1e6)
    assert_allclose(jackknife(np.mean, masked).estimate, X.mean())


def test_records_and_arrays_of_any_shape_are_deleted_by_row():
    records = jackknife(lambda r: r["GPA"].mean(), LAW.to_records())
    assert_allclose(records.pseudovalues.iloc[:, 0], LAW.GPA)
    blocks = X[:, None, None] + np.array([[1, -1], [2, -2]])
    assert_allclose(jackknife(np.mean, blocks).pseudovalues["mean"], X)


def test_a_polars_frame_is_not_stripped_of_its_names():
    frame = pytest.importorskip("polars").DataFrame({"x": X})
    with pytest.raises(DataError, match="to_pandas"):
        jackknife(lambda f: f["x"].mean(), frame)


def test_results_can_be_pickled_without_the_statistic():
    jack = jackknife(lambda a: a.std(), X)
    assert_allclose(pickle.loads(pickle.dumps(jack)).summary_frame(), jack.summary_frame())


@pytest.mark.parametrize("error", [None, ZeroDivisionError, KeyError, RuntimeError, ValueError])
def test_a_deletion_that_breaks_the_statistic_is_reported(error):
    def fragile(a):
        if X[3] not in a and error:
            raise error("no good")
        return a.mean() if X[3] in a else np.inf

    with pytest.warns(RefitWarning, match="no good" if error else "not finite") as caught:
        jack = jackknife(fragile, X)
    assert len(caught) == 1
    assert list(jack.failed) == [3]
    assert_allclose(jack.params, np.delete(X, 3).mean())
    assert "1 of 11 deletions failed" in jack.summary().as_text()


def test_labels_are_aligned_when_they_move_or_vanish():
    with pytest.warns(RefitWarning):
        jack = jackknife(lambda s: s.value_counts(normalize=True), pd.Series(list("aaabbbc")))
    assert list(jack.failed) == [6]
    assert_allclose(jack.replicates["a"].iloc[:6], np.repeat([2, 3], 3) / 6)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((X, np.mean), {}, InputError, "statistic comes first"),
        ((np.mean, 3.0), {}, DataError, "not a float"),
        ((np.mean, (X, X)), {}, DataError, "column_stack"),
        ((np.mean, [[1, 2], [3]]), {}, DataError, "one length"),
        ((np.mean, {"a": [1, 2], "b": [3]}), {}, DataError, "one length"),
        ((np.mean, []), {}, InputError, "at least two"),
        ((np.mean, [1.0]), {}, InputError, "at least two"),
        ((np.mean, [1.0, np.nan, 2.0]), {}, DataError, "missing values"),
        ((np.mean, X), {"d": 11}, InputError, "d below 11"),
        ((np.mean, X), {"ddof": 11}, InputError, "below 11"),
        ((np.mean, X), {"groups": [0, 1]}, InputError, "groups"),
        ((pd.DataFrame.corr, LAW), {}, InputError, r"shape \(2, 2\)"),
        ((str, X), {}, InputError, "returned str"),
    ],
)
def test_bad_arguments(arguments, options, error, message):
    with pytest.raises(error, match=message):
        jackknife(*arguments, **options)


def test_a_statistic_has_no_sums_of_squares():
    with pytest.raises(InputError, match=r"Use \.replicates"):
        _ = jackknife(np.mean, X).replicate_ssr


# Smoothness.

ROUGH = {
    "median": np.median,
    "quartile": lambda a: np.quantile(a, 0.25),
    "maximum": np.max,
    "range": np.ptp,
    "iqr": stats.iqr,
    "mad": stats.median_abs_deviation,
}


@pytest.mark.parametrize("n", [20, 21, 102])
@pytest.mark.parametrize("name", ROUGH)
def test_order_statistics_are_called_out(name, n):
    with pytest.warns(InferenceWarning, match="not smooth") as caught:
        jack = jackknife(ROUGH[name], np.random.default_rng(n).normal(size=n))
    assert len(caught) == 1
    assert "not smooth" in " ".join(jack.summary().as_text().split())


@pytest.mark.parametrize(
    "values",
    [np.arange(6), np.arange(7), np.arange(10), [1, 2, 3, 4, 5] * 6, [0, 0, 0, 0, 0, 1, 1]],
    ids=["6", "7", "10", "ties", "two values"],
)
def test_the_median_of_small_or_tied_data_is_called_out(values):
    with pytest.warns(InferenceWarning):
        jackknife(np.median, values)


def test_only_the_rough_part_is_named():
    frame = LAW.assign(sex=np.arange(15) % 2, name=[[k] for k in range(15)])
    with pytest.warns(InferenceWarning, match="replicates of 'middle' take"):
        jackknife(lambda f: {"mean": f.GPA.mean(), "middle": (f.GPA * f.LSAT).median()}, frame)


def test_the_remedy_of_deleting_more_rows_is_not_warned_of():
    values = np.random.default_rng(0).normal(size=400)
    jack = jackknife(np.median, values, d=100, max_subsets=500)
    assert 0.5 < jack.bse.item() / np.sqrt(np.pi / 2 / 400) < 2


def smooth_statistics(a):
    x, y = a[:, 0], a[:, 1]
    return [x.mean(), x.var(), x.var(ddof=1), x.std(), x.mean() / y.mean(), np.cov(x, y)[0, 1]]


def correlation(a):
    return np.corrcoef(a[:, 0], a[:, 1])[0, 1]


def is_alarmed(statistic, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jackknife(statistic, data)
    return any(issubclass(w.category, InferenceWarning) for w in caught)


@seeded(150)
@given(st.integers(0, 10**6), st.integers(3, 14), st.integers(2, 6), st.sampled_from([1, 0.1]))
def test_no_false_alarm_on_small_or_discrete_data(seed, n, levels, unit):
    rng = np.random.default_rng(seed)
    data = np.column_stack([unit * rng.integers(1, levels + 1, (n, 2)), np.arange(n)])
    assert not is_alarmed(smooth_statistics, data)
    if np.ptp(data[:, :2], axis=0).all():
        assert not is_alarmed(correlation, data)


@pytest.mark.parametrize("n", [3, 4, 5, 6, 7, 8, 12, 16, 40])
def test_no_false_alarm_on_regular_patterns(n):
    k = np.arange(n)
    for x, y in [(k, k + 1), (2 * k + 2, k + 1), (k % 2, k + 1), (k % 2, k // 2 % 2 + 1)]:
        assert not is_alarmed(smooth_statistics, np.column_stack([x, y]))
        assert not is_alarmed(correlation, np.column_stack([x, y]))
    assert not is_alarmed(np.mean, np.full(n, 0.5))
    assert not is_alarmed(np.mean, np.float32(0.1) * (k % 3).astype(np.float32))


def test_no_false_alarm_on_shares_or_the_means_of_small_groups():
    frame = LAW.assign(g=np.arange(15) % 5, kind=list("abc") * 5)
    assert not is_alarmed(lambda f: f.groupby("g").GPA.mean(), frame)
    assert not is_alarmed(lambda f: (f.kind == "a").mean(), frame)
