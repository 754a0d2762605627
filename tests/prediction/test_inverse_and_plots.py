"""Inverse prediction and the figure of the fit, by likelihood and under each error model."""

import dense_limits as dense
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nljack import NonlinearModel
from nljack.errors import InferenceWarning, InputError

BOD = {"x": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]}
ENDS = ["ci_lower", "ci_upper"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_likelihood_limits_are_those_of_x_as_a_parameter():
    data = dense.sample()
    found = dense.fit("plain").inverse_predict([5, 0.2], method="likelihood")
    for y, limits in zip(found.y, found[ENDS].to_numpy(), strict=True):
        again = NonlinearModel(f"y ~ {y}*exp(-k*(x - x0))", data).fit()
        assert_allclose(limits, again.conf_int(method="likelihood").loc["x0"], rtol=1e-8)


def test_calibration_is_the_profile_with_the_new_measurement_as_a_row():
    res = dense.fit("plain")
    more = pd.concat([dense.sample().assign(new=0), pd.DataFrame({"x": [0], "y": 4, "new": 1})])
    again = NonlinearModel("y ~ a*exp(-k*(x + new*x0))", more.reset_index()).fit()
    found = res.inverse_predict(4, interval="prediction", method="likelihood")
    assert_allclose(found[ENDS].iloc[0], again.conf_int(method="likelihood").loc["x0"], rtol=1e-7)


@pytest.mark.parametrize("method", ["wald", "likelihood"])
@pytest.mark.parametrize("world", ["power and ar1", "batches", "CR2"])
def test_the_band_meets_the_response_at_each_end(world, method):
    res, batch = dense.fit(world), {"batch": "B"}
    found = res.inverse_predict(4, batch, interval="prediction", weights=2, method=method)
    rows = batch | {"x": found[ENDS].to_numpy()[0]}
    band = res.get_prediction(rows, weights=2, method=method).conf_int(obs=True)
    assert_allclose(band.diagonal(), 4, rtol=1e-7)


def test_a_measurement_needs_the_columns_of_its_spread_and_a_mean_does_not():
    res = dense.fit("batches")
    assert len(res.inverse_predict(4)) == 1
    with pytest.raises(InputError, match="depends on 'batch'"):
        res.inverse_predict(4, interval="prediction", weights=1)


@pytest.mark.slow
def test_an_open_end_and_a_response_that_only_the_band_reaches():
    res = NonlinearModel("y ~ A*(1 - exp(-k*x))", BOD).fit()
    with pytest.warns(InferenceWarning, match="no solution"):
        found = res.inverse_predict([17, 30, 50], method="likelihood")
    # The level A lies between 14.05 and 38.46.
    assert (found.ci_upper[:2] == np.inf).all()
    assert found.loc[2, ENDS].isna().all()
    upper = res.get_prediction(found.ci_lower[:2], method="likelihood").conf_int()[:, 1]
    assert_allclose(upper, [17, 30], rtol=1e-7)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_plot_draws_the_band_that_its_legend_names():
    res = dense.fit("power, groups and huber")
    (ax,) = res.plot_fit(method="likelihood", simultaneous=True).axes
    assert labels(ax)[1:] == [
        "95% simultaneous likelihood confidence band",
        "95% pointwise likelihood prediction band",
    ]
    assert_allclose(ax.collections[0].get_offsets(), dense.sample()[["x", "y"]])
    outline = ax.collections[1].get_paths()[0].vertices
    last = outline[outline[:, 0] == 6, 1]
    band = res.get_prediction([6.0], method="likelihood", simultaneous=True).conf_int()[0]
    assert_allclose([last.min(), last.max()], band, rtol=1e-7)
    dotted = [line.get_ydata()[-1] for line in ax.lines[1:3]]
    assert_allclose(dotted, res.get_prediction([6.0], method="likelihood").conf_int(True)[0])


def test_each_batch_gets_a_prediction_band_of_its_own_width():
    res = NonlinearModel(dense.FORMULA, dense.sample(), sd="C(batch)").fit()
    (ax,) = res.plot_fit().axes
    assert labels(ax)[:2] == ["batch = A", "batch = B"]
    for batch, lines in (("A", ax.lines[1:3]), ("B", ax.lines[4:6])):
        band = res.get_prediction({"x": lines[0].get_xdata(), "batch": batch}).conf_int(obs=True)
        assert_allclose([line.get_ydata() for line in lines], band.T)


def test_a_spread_that_follows_another_quantity_has_no_prediction_band():
    data = dense.sample().assign(z=np.random.default_rng(0).uniform(1, 2, dense.N))
    (ax,) = NonlinearModel(dense.FORMULA, data, sd="z").fit().plot_fit().axes
    assert labels(ax) == ["Data and fit", "95% confidence band"]
