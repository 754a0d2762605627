"""Hinkley (1977): unbalanced linear models."""

import numpy as np
from numpy.testing import assert_allclose
from registry import Simulated, computes, fitted, simulates, upper

from nljack import NonlinearModel, datasets

MILLER = datasets.load("miller")
RATIO = "b1/b2"


@computes("hinkley1977", "table2_1")
def table2_1():
    columns = []
    for n0 in range(2, 9):
        x = np.repeat([0.0, 1.0], [n0, 10 - n0])
        res = NonlinearModel(MILLER.formula, {"x": x, "y": np.arange(10.0)}).fit()
        ratios = res.design_moments(sigma=np.sqrt(1 + x)).summary_frame().loc["b2"]
        columns.append(ratios[["balanced", "weighted", "usual"]])
    rho, rho_w, rho_hat = np.transpose(columns)
    return {
        "rho": rho,
        "rho_w": rho_w,
        "rho_hat": rho_hat,
        "rho_hat_n0_6": rho_hat[4],
        "column_n0_8": columns[-1],
    }


def by_row(res):
    return {"r": res.resid, "w": res.leverage("tangent"), "c": res.get_influence().influence_score}


def standard_errors(res, name, func=None):
    return {
        "se_balanced": res.jackknife("exact", func=func).bse[name],
        "se_weighted_n_minus_1": res.jackknife("weighted-exact", func=func, ddof=1).bse[name],
        "se_weighted_eq2_12": res.jackknife("weighted-exact", func=func).bse[name],
    }


@computes("hinkley1977", "table2_2")
def table2_2():
    res = fitted("miller")
    return {
        **by_row(res),
        **standard_errors(res, "b2"),
        "beta": res.params,
        "P": res.jackknife("exact").pseudovalues,
        "Q": res.jackknife("weighted").pseudovalues,
        "slope_balanced": res.jackknife("exact").params["b2"],
        "se_usual": res.bse["b2"],
    }


@computes("hinkley1977", "example2_2")
def example2_2():
    moments = fitted("miller").design_moments(sigma=1)
    return {
        "var_beta_hat": upper(moments.cov_estimate),
        "var_beta_tilde_excess": upper(moments.cov_jackknife - moments.cov_estimate),
        "E_V": upper(moments.expected_balanced),
        "E_Vw": upper(moments.expected_weighted),
    }


@computes("hinkley1977", "table3_1")
def table3_1():
    res = fitted("miller")
    balanced, weighted = (res.jackknife(kind, func=RATIO) for kind in ("exact", "weighted-exact"))
    line = MILLER.data.assign(y=1 + MILLER.data.x)
    truth = fitted("miller", line, cov_type="fixed scale", cov_kwds={"scale": 1})
    return {
        **standard_errors(res, RATIO, RATIO),
        "w": res.leverage("tangent"),
        "P": balanced.pseudovalues[RATIO],
        "Q": weighted.pseudovalues[RATIO],
        "theta": balanced.estimate[RATIO],
        "theta_balanced": balanced.params[RATIO],
        "theta_weighted": weighted.params[RATIO],
        "delta_se_at_truth": truth.delta_method(RATIO).bse[RATIO],
        "delta_se_estimated": res.delta_method(RATIO).bse[RATIO],
        "delta_bias_at_truth": truth.delta_method(RATIO).bias[RATIO],
        "delta_bias_estimated": res.delta_method(RATIO).bias[RATIO],
    }


def one_sample(y):
    """Return the six statistics of Table 3.2."""
    res = fitted("miller", MILLER.data.assign(y=y), start_params=[1, 2])
    balanced, weighted = (res.jackknife(kind, func=RATIO) for kind in ("exact", "weighted-exact"))
    smaller = res.jackknife("weighted-exact", func=RATIO, ddof=1)
    means = balanced.estimate, balanced.params, weighted.params
    return [v[RATIO] for v in (*means, balanced.bse**2, smaller.bse**2, weighted.bse**2)]


def every_sample(ys):
    """Return the same for each column of `ys` at once, by the paper's formulas."""
    design = np.column_stack([np.ones(10), MILLER.data.x])

    def ratio(rows):
        return np.divide(*np.linalg.pinv(design[rows]) @ ys[rows])

    theta = ratio(slice(None))
    shifts = theta - np.array([ratio(np.arange(10) != i) for i in range(10)])
    w = np.diag(design @ np.linalg.pinv(design))
    p, q = theta + 9 * shifts, theta + 10 * (1 - w)[:, None] * shifts
    return np.array([theta, p.mean(0), q.mean(0), p.var(0) / 9, q.var(0) / 9, q.var(0) / 8])


@simulates("hinkley1977", "table3_2")
def table3_2(full):
    # The tolerances call for 100,000 samples, which is minutes of fitting. So the moments come
    # from formulas that nljack is shown to match, sample by sample: on the first 20, or at full
    # size on as many as the paper drew.
    count, compared = 200_000, 10_000 if full else 20
    model = NonlinearModel(MILLER.formula, MILLER.data)
    ys = model.simulate([1, 2], 1, count, rng=1977).to_numpy()
    samples = every_sample(ys)
    ours = np.transpose([one_sample(y) for y in ys.T[:compared]])
    assert_allclose(ours, samples[:, :compared], rtol=1e-6, atol=1e-10)

    names = "theta_hat", "theta_balanced", "theta_weighted", "V", "Vw_n_minus_1", "Vw_eq2_12"
    found = {}
    for name, values in zip(names, samples, strict=True):
        terms = np.array([values, (values - values.mean()) ** 2])
        se = terms.std(axis=1) * np.sqrt(1 / count + 1 / 400_000)
        found[name] = Simulated(terms.mean(axis=1), terms.mean(axis=1), se, 5e-5)
    return found


@computes("hinkley1977", "example4_1")
def example4_1():
    res = fitted("miller")
    ratio = res.jackknife("weighted-exact", func=RATIO)
    return {
        "beta_trimmed": res.jackknife("weighted").robust(trim=0.1).params,
        "theta_trimmed": ratio.robust(trim=0.1).params[RATIO],
    }


@computes("hinkley1977", "section5")
def section5():
    res, x = fitted("enlarger"), datasets.load("enlarger").data.x
    weighted = res.jackknife("weighted")
    trimmed = weighted.robust(trim=5 / 56)
    # The reference takes the group variances at face value, with no residual scale on top.
    second = fitted("enlarger", cov_type="fixed scale", cov_kwds={"scale": 1}).reweight(x > 2.5)
    cov = res.design_moments(sigma=1).cov_estimate  # v22 = 1/Sxx and v12 = -mean(x)/Sxx
    return {
        **standard_errors(res, "b2"),
        "beta": res.params,
        "rss": res.ssr,
        "x_mean": -cov.loc["b1", "b2"] / cov.loc["b2", "b2"],
        "x_ss": 1 / cov.loc["b2", "b2"],
        "se_usual": res.bse["b2"],
        "variance_ratio": (weighted.bse["b2"] / res.bse["b2"]) ** 2,
        "q_trimmed": trimmed.params["b2"] - res.params["b2"],
        "slope_trimmed": trimmed.params["b2"],
        "se_winsorized": trimmed.bse["b2"],
        "wls_group_variances": 1 / second.model.weights.iloc[[0, -1]],
        "wls_beta": second.params,
        "wls_se": second.bse,
    }


@computes("hinkley1977", "table5_1")
def table5_1():
    res = fitted("enlarger")
    found, weighted = by_row(res), res.jackknife("weighted")
    return found | {
        "r_row42": res.resid.iloc[41],
        "q": weighted.pseudovalues["b2"] - res.params["b2"],
        "rows_largest_c": 1 + np.sort(np.argsort(np.asarray(found["c"]))[-10:]),
        "rows_trimmed": 1 + np.flatnonzero(weighted.robust(trim=5 / 56).downweighted["b2"]),
    }
