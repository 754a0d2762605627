"""Values from R's nls, MASS, car and sandwich, and published ones. All fits have no start."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_fits import EXPECTED, MICHAELIS_MENTEN, fit, read

from nljack import NonlinearModel

each_fit = pytest.mark.parametrize(("name", "r"), EXPECTED["fits"].items(), ids=EXPECTED["fits"])


def same(found, expected, rtol=1e-7):
    expected = list(expected.values()) if isinstance(expected, dict) else expected
    assert_allclose(found, np.array(expected, dtype=float), rtol=rtol)


def same_covariance(found, expected):
    # Entries that are 0 in theory are rounding noise in R, so compare on the correlation scale.
    se = np.sqrt(np.diag(expected))
    assert_allclose(found / np.outer(se, se), expected / np.outer(se, se), rtol=1e-7, atol=1e-13)


@each_fit
def test_estimates(name, r):
    res = fit(name)
    assert (res.model.param_names, res.nobs, res.df_resid) == (r["params"], r["nobs"], r["dof"])
    same(res.params, r["coef"])
    same(res.bse, r["se"])
    same_covariance(res.cov_params(), r["vcov"])
    same(res.fittedvalues, r["fitted"])
    same(res.leverage("tangent"), r["leverage"])
    found = [res.ssr, res.scale**0.5, res.llf, res.aic + 2, res.bic + np.log(res.nobs)]
    same(found, [r[key] for key in ("rss", "sigma", "logLik", "AIC", "BIC")])
    same_covariance(fit(name, "HC0").cov_params(), r["hc0"]["vcov"])


@each_fit
def test_leave_one_out(name, r):
    jack = fit(name).jackknife()
    same(jack.replicates, r["leave_one_out"]["coef"])
    same(jack.bse, r["leave_one_out"]["jackknife_se"])


@each_fit
def test_intervals(name, r):
    for level, limits in r["confint"].items():
        same(fit(name).conf_int(1 - float(level)), limits["wald"])
        same(fit(name).conf_int(1 - float(level), "likelihood"), limits["exact"], rtol=1e-6)


@each_fit
def test_delta_method_prediction_and_curvature(name, r):
    res, delta, new, curvature = fit(name), r["delta_method"], r["predict"], r["rms_curvature"]
    derived = res.delta_method(delta["expression"])
    same([*derived.params, *derived.bse], [delta["estimate"], delta["se"]])
    bands = res.get_prediction(pd.DataFrame(new["newdata"])).summary_frame()
    same(bands, np.column_stack([new[k] for k in ("fit", "se_fit", "confidence", "prediction")]))
    found = res.nonlinearity()
    same(found.rms_intrinsic, curvature["intrinsic"])
    same(found.rms_parameter_effects, curvature["parameter_effects"])
    same(found.rms_intrinsic / found.critical_value, curvature["intrinsic_scaled"])


@pytest.mark.parametrize("r", EXPECTED["anova"], ids=lambda r: f"{r['reduced']}-{r['full']}")
def test_anova(r):
    same(fit(r["full"]).compare_f_test(fit(r["reduced"])), [r["F"], r["p_value"], r["df_num"]])


@pytest.mark.parametrize(
    ("name", "varying"), [("puromycin_common_K", ["Vm"]), ("puromycin_by_state", ["Vm", "K"])]
)
def test_submodels(name, varying):
    submodels, r = dict.fromkeys(varying, "0 + C(state)"), EXPECTED["fits"][name]
    res = NonlinearModel(MICHAELIS_MENTEN, read("puromycin"), submodels=submodels).fit()
    assert res.params.index[0] == "Vm.C(state)[treated]"
    same(res.params, r["coef"])
    same(res.bse, r["se"])
    same(res.jackknife().replicates, r["leave_one_out"]["coef"])
    same(res.nonlinearity().rms_intrinsic, r["rms_curvature"]["intrinsic"])


def test_bias_and_skewness_of_puromycin():
    # They agree with R's IPEC package, to the digits given.
    found = fit("puromycin_treated").nonlinearity()
    same(found.bias, [0.1900012, 0.000442616], rtol=2e-6)
    same(found.skewness, [0.0960547, 0.3206993], rtol=1e-6)


def test_st_laurent_and_cook():
    # St. Laurent and Cook (1993), as printed in example 6 of the SAS/STAT guide to NLIN.
    data = {
        "x1": [-4, -3, -2, -1, 0, 1, 2, 3, 4, -3.5, -3.5, 3.5, 2.5],
        "x2": [-2.5, -2, -1.5, -1, 0, 1, 1.5, 2, 2.5, -2.2, -1.7, 0.7, 1.2],
        "y": [-10, -5, -2, -1, 1.5, 4, 5, 6, 7, -7.1, -5.1, 6.1, 7.5],
    }
    res = NonlinearModel("y ~ alpha*x1 + exp(gamma*x2)", data).fit([2, 0])
    c = res.nonlinearity()
    printed = [[1.9378, 0.0718], [0.4704, 0.7923], [6.6491, -7.5596], [0.5763, -0.9982]]
    assert_allclose([res.params, res.bse, c.skewness, c.bias], printed, atol=2e-4, rtol=0)
    found = [c.max_intrinsic, c.rms_intrinsic, c.max_parameter_effects, c.rms_parameter_effects]
    assert_allclose([*found, c.critical_value], [6.6007, 4.0421, 3.5719, 2.1873, 0.5011], 0, 2e-4)
    assert_allclose(
        [res.leverage("tangent")[11], res.leverage()[11]], [0.563748, 0.160582], 0, 1e-6
    )
    assert "should not be trusted" in res.summary().notes[-1]


@pytest.mark.parametrize("weights", [None, "w"])
def test_jacobian_leverage_is_the_derivative_of_a_refit(weights):
    data = read("puromycin_treated")

    def fitted(row, change):
        moved = data.assign(rate=data.rate + change * (data.index == row))
        return NonlinearModel(MICHAELIS_MENTEN, moved, weights=weights).fit([200, 0.06])

    slopes = [
        (fitted(i, 1e-3).fittedvalues - fitted(i, -1e-3).fittedvalues) / 2e-3 for i in range(12)
    ]
    assert_allclose(fitted(0, 0).leverage_matrix(), np.transpose(slopes), atol=1e-8)
    assert_allclose(fitted(0, 0).leverage(), np.diag(slopes), atol=1e-8)


def test_superleverage_in_closed_form():
    data = {"x": np.pi / 2 * np.arange(4), "y": [0.25, 0, -0.25, 0]}
    res = NonlinearModel("y ~ cos(theta - x)", data).fit()
    assert res.params["theta"] == pytest.approx(0, abs=1e-12)
    assert_allclose(res.leverage("tangent"), [0, 0.5, 0, 0.5], atol=1e-12)
    assert_allclose(res.leverage("jacobian"), [0, 2, 0, 2], atol=1e-12)
    assert res.get_influence().summary_frame()["superleverage"].tolist() == [False, True] * 2
    assert any("Superleverage in rows 1 and 3" in note for note in res.summary().notes)
