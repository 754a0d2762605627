"""A linear formula gives statsmodels' numbers, without its traps."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_fits import MICHAELIS_MENTEN, fit, read

import nljack
from nljack import NonlinearModel

with warnings.catch_warnings():  # or the import would change the warning filters
    import statsmodels.formula.api as smf
    from statsmodels.iolib.summary2 import summary_col
    from statsmodels.stats.anova import anova_lm

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    RNG.uniform(0.5, 3, (30, 3)), columns=["x", "z", "w"], index=RNG.permutation(30)
)
DATA["g"] = RNG.integers(6, size=30)
DATA["y"] = 1 + 2 * DATA.x - DATA.z + RNG.normal(size=30) * DATA.x
NEW = pd.DataFrame({"x": [0.0, 2, 5, 1], "z": [1.0, 1, 0, 3]})
COVARIANCES = [
    *((name, None) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": DATA.g}),
    ("cluster", {"groups": DATA.g, "use_correction": False}),
    ("HAC", {"maxlags": 2}),
    ("HAC", {"maxlags": 3, "use_correction": True}),
    ("fixed scale", {"scale": 2.5}),
]


def both(weighted=False, formulas=("y ~ a + b*x + c*z", "y ~ x + z"), **options):
    ours = NonlinearModel(formulas[0], DATA, weights="w" if weighted else None).fit(**options)
    theirs = smf.wls(formulas[1], DATA, weights=DATA.w) if weighted else smf.ols(formulas[1], DATA)
    return ours, theirs.fit(**options)


def agree(ours, theirs, *members):
    for member in members:
        get = member if callable(member) else lambda res, name=member: getattr(res, name)
        assert_allclose(
            np.squeeze(get(ours)), np.squeeze(get(theirs)), 1e-8, 1e-13, err_msg=str(member)
        )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "formulas", [("y ~ a + b*x + c*z", "y ~ x + z"), ("y ~ b*x + c*z", "y ~ 0 + x + z")]
)
def test_attributes(weighted, formulas):
    ours, theirs = both(weighted, formulas)
    agree(ours, theirs, "params", "resid", "wresid", "fittedvalues", "ssr", "scale", "nobs")
    agree(ours, theirs, "df_resid", "df_model", "llf", "aic", "bic", "rsquared", "rsquared_adj")
    agree(ours, theirs, lambda res: res.predict(NEW))
    assert ours.resid.index.equals(DATA.index)
    assert list(ours.conf_int().columns) == [0, 1]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("use_t", [True, False])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
def test_covariances_reach_intervals_tests_and_bands(weighted, use_t, cov_type, cov_kwds):
    ours, theirs = both(weighted, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
    hypothesis = (np.array([[0, 1.0, 1], [1, 0, 2]]), np.array([0.5, 0]))
    agree(ours, theirs, "bse", "tvalues", "pvalues", lambda res: res.cov_params())
    agree(
        ours,
        theirs,
        lambda res: res.conf_int(0.1),
        lambda res: res.t_test(hypothesis).summary_frame(),
        lambda res: [res.f_test(hypothesis).fvalue, res.f_test(hypothesis).pvalue],
        lambda res: res.wald_test(hypothesis, scalar=True).pvalue,
        lambda res: res.get_prediction(NEW, weights=np.array([1, 2, 0.5, 4])).se_mean,
    )
    if cov_type != "cluster":  # statsmodels' bands alone ignore the clusters' degrees of freedom
        agree(
            ours,
            theirs,
            lambda r: r.get_prediction(NEW, weights=np.array([1, 2, 0.5, 4])).summary_frame(),
        )


def test_influence():
    ours, theirs = (res.get_influence() for res in both())
    agree(ours, theirs, "hat_matrix_diag", "dfbeta", "dfbetas", "cooks_distance")
    agree(ours, theirs, "resid_studentized_internal", "resid_studentized_external")
    agree(ours, theirs, lambda i: i.dffits[0], lambda i: i.dffits[1])
    agree(ours, theirs, lambda i: i.summary_frame().iloc[:, :9])
    assert list(ours.summary_frame())[3:9] == list(theirs.summary_frame())[3:]


def test_nested_fits_and_statsmodels_own_tools():
    full, small = both(), both(formulas=("y ~ a + b*x", "y ~ x"))
    assert_allclose(full[0].compare_f_test(small[0]), full[1].compare_f_test(small[1]))
    assert_allclose(full[0].compare_lr_test(small[0]), full[1].compare_lr_test(small[1]))
    with np.errstate(invalid="ignore"):
        assert_allclose(anova_lm(small[0], full[0]), anova_lm(small[1], full[1]))
    assert f"{full[1].params['z']:.4f}" in str(summary_col([small[0], full[0]]))


def test_comparisons_check_their_fits():
    full, small = both()[0], both(formulas=("y ~ a + b*x", "y ~ x"))[0]
    refused = {
        "different rows": NonlinearModel("y ~ a + b*x", DATA.iloc[1:]).fit(),
        "responses or weights": NonlinearModel("y ~ a + b*x", DATA, weights="w").fit(),
        "fewer parameters": full,
        "result of a fit": small.model,
    }
    for message, other in refused.items():
        for test in (full.compare_f_test, full.compare_lr_test):
            with pytest.raises(nljack.InputError, match=message):
                test(other)
    with pytest.warns(nljack.InferenceWarning, match="HC1"):
        both(cov_type="HC1")[0].compare_f_test(small)


def test_wald_tests_are_free_of_units():
    data = read("puromycin_treated")
    tiny = NonlinearModel(MICHAELIS_MENTEN, data.assign(conc=data.conc * 1e-9)).fit()
    found, expected = (
        tiny.f_test("Vm = 200, K = 5e-11"),
        fit("puromycin_treated").f_test("Vm = 200, K = 0.05"),
    )
    assert_allclose([found.fvalue, found.df_num], [expected.fvalue, 2], rtol=1e-8)
    assert "6.4121e-11" in str(tiny.t_test("K = 0"))


def test_cov_params_options():
    ours, theirs = both()
    assert_allclose(ours.cov_params(column="b"), [[theirs.bse["x"] ** 2]])
    assert_allclose(ours.cov_params([0, 1, 1]), theirs.t_test([0, 1, 1]).sd ** 2)
    assert_allclose(ours.t_test("b = 1", cov_p=4 * ours.cov_params()).sd, 2 * theirs.bse["x"])


def test_anova_lm_on_one_fit_names_the_alternative():
    res = NonlinearModel("y ~ a*x", {"x": [1, 2, 3], "y": [2, 4, 7]}).fit()
    assert not hasattr(res.model, "endog")
    with pytest.raises(ValueError, match="nested fits"):
        anova_lm(res)
