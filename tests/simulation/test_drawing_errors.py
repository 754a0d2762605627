"""`simulate`, `coverage` and the bootstrap under sd, correlation, groups and loss."""

import numpy as np
import pandas as pd
import panel
import pytest
from numpy.testing import assert_allclose
from r_error_models import data

from nljack import NonlinearModel
from nljack.errors import InputError

DESIGN = panel.DESIGNS["uspop_exponential_years"]
FAULTS = ["cv", "ar1", "outliers", "clusters"]
TRUTH, SIGMA = DESIGN["params"], DESIGN["sigma"]


def declared(world, y=None):
    rows, (said, options) = panel.rows(DESIGN, world), panel.DECLARED[world]
    y = panel.samples(DESIGN, world, 1)[1][0] if y is None else y
    return NonlinearModel(DESIGN["formula"], rows.assign(y=y), **said), options


def test_simulated_errors_have_the_declared_covariance():
    table = pd.DataFrame({"t": [4, 1, 1.5, 1, 2, 4], "g": list("aaabbb"), "y": np.arange(6.0)})
    model = NonlinearModel("y ~ a*t", table, sd="fitted^d", correlation="ar1", groups="g", time="t")
    t, g = table["t"].to_numpy(), table["g"].to_numpy(dtype=object)
    sd = 0.3 * np.sqrt(2 * t)
    expected = np.outer(sd, sd) * 0.7 ** np.abs(t[:, None] - t) * (g[:, None] == g)
    drawn = model.simulate([2], 0.3, 40_000, rng=0, error_params={"phi": 0.7, "d": 0.5})
    assert_allclose(np.cov(drawn), expected, atol=0.015)
    assert_allclose(np.cov(model.simulate([2], 0.3, 40_000, rng=0)), 0.09 * np.eye(6), atol=0.003)
    for wrong, message in [({"d": 1}, "no value for 'phi'"), ([1, 1], "phi is below 1")]:
        with pytest.raises(InputError, match=message):
            model.simulate([2], 0.3, error_params=wrong)


@pytest.mark.filterwarnings("ignore:The correlation 'phi' ran")
@pytest.mark.parametrize("world", FAULTS)
def test_coverage_counts_the_intervals_that_fits_give(world):
    (model, options), draw = declared(world), panel.errors(DESIGN, world)
    methods = ["likelihood", "wald", *{"ar1": [], "cv": ["exact"]}.get(world, ["newton"])]
    same = {"errors": draw, "rng": 0}
    table = model.coverage(TRUTH, SIGMA, 8, alpha=0.5, methods=methods, **same, **options)
    samples = model.simulate(TRUTH, SIGMA, 8, **same)
    fits = [declared(world, y)[0].fit(TRUTH, **options) for y in samples.to_numpy().T]
    for method in methods:
        how = (
            {"method": method} if method in methods[:2] else {"method": "jackknife", "kind": method}
        )
        limits = np.array([res.conf_int(0.5, **how) for res in fits])
        truth = list(TRUTH.values())
        hits = (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        joint = [res.conf_region(alpha=0.5, **how).contains(TRUTH) for res in fits]
        assert_allclose(table.loc[method].iloc[:3], [*hits.mean(axis=0), np.mean(joint)])


@pytest.mark.parametrize("world", FAULTS)
def test_declared_errors_restore_the_coverage(world):
    (model, options), draw = declared(world), panel.errors(DESIGN, world)
    table = model.coverage(TRUTH, SIGMA, 400, errors=draw, methods="likelihood", rng=1, **options)
    assert table.loc["likelihood", list(TRUTH)].between(0.92, 0.98).all()


@pytest.mark.parametrize("world", ["cv", "clusters"])
def test_a_fit_draws_from_its_own_errors(world):
    res = declared(world)[0].fit()
    assert res.coverage(200, methods="wald", rng=0).loc["wald", "a"] > 0.9
    if world == "clusters":
        assert res.coverage(200, methods="wald", rng=0, cov_type="HC0").loc["wald", "a"] < 0.85


@pytest.mark.parametrize(
    ("world", "kind"),
    [("cv", "parametric"), ("cv", "case"), ("ar1", "residual"), ("outliers", "wild")],
)
def test_each_resample_is_fitted_as_the_data_were(world, kind, monkeypatch):
    from nljack._simulation.resamples import _Refitter

    batches, draw = [], _Refitter._resamples
    monkeypatch.setattr(_Refitter, "_resamples", lambda *a: batches.append(draw(*a)) or batches[-1])
    (model, options), rows = declared(world), panel.rows(DESIGN, world)
    res = model.fit(**options)
    replicates = res.bootstrap(kind, 3, rng=0).replicates
    for b, found in replicates.iterrows():
        table = rows.assign(y=model._spec.y if kind == "case" else batches[0].y[b])
        if kind == "case":
            table = table.loc[table.index.repeat(np.rint(batches[0].root_counts[b] ** 2))]
        again = NonlinearModel(DESIGN["formula"], table, **panel.DECLARED[world][0]).fit(**options)
        assert_allclose((found - again.params) / res.bse, 0, atol=5e-3)


@pytest.mark.parametrize("kind", ["residual", "case", "wild"])
def test_a_bootstrap_of_groups_finds_the_spread_of_their_means(kind):
    rng, group = np.random.default_rng(0), np.arange(200) % 40
    table = pd.DataFrame({"x": np.arange(200) // 40 - 2, "g": group})
    table["y"] = table["x"] + rng.normal(size=40)[group] + rng.normal(0, 0.3, 200)
    res = NonlinearModel("y ~ a + b*x", table.sample(frac=1, random_state=0), groups="g").fit()
    boot = res.bootstrap(kind, rng=0)
    slopes = (table["x"] * table["y"]).groupby(group).sum() / 10
    assert_allclose(boot.bse, [table.groupby("g")["y"].mean().sem(), slopes.sem()], rtol=0.06)
    assert_allclose(boot.conf_int(method="bca"), res.conf_int(), atol=0.06)


@pytest.mark.parametrize(
    ("said", "kind", "message"),
    [
        ({"correlation": "ar1"}, "case", "kind='residual'"),
        ({"groups": "Mare"}, "parametric", "kind='case'"),
        ({"groups": "Mare"}, "residual", "from 25 to 31 rows. Use kind='case'"),
    ],
)
def test_a_bootstrap_never_breaks_up_dependent_rows(said, kind, message):
    res = NonlinearModel("follicles ~ a + b*sin(2*pi*Time)", data("ovary"), **said).fit()
    with pytest.raises(InputError, match=message):
        res.bootstrap(kind)
