"""Local influence, against R and against refits of perturbed data."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from declared_errors import CASES, DATA, FORMULA, START, curve, held
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

import nljack
from nljack import NonlinearModel

FOLDER = Path(__file__).parents[1] / "reference" / "local_influence"
R = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
both = pytest.mark.parametrize("perturb", ["response", "weights"])
Y, N, STEP = DATA["y"].to_numpy(), len(DATA), 1e-3


@both
@pytest.mark.parametrize("name", R)
def test_r(name, perturb):
    case = R[name]
    res = NonlinearModel(case["formula"], pd.read_csv(FOLDER / f"{name}.csv")).fit(case["start"])
    found = res.local_influence(perturb)
    ours = {"C_max": found.curvature, "lmax": found.direction, "C_row": found.by_row}
    for key, expected in case[perturb].items():
        assert_allclose(ours[key], expected, rtol=0, atol=case["rtol"] * np.abs(expected).max())


def second_derivative(displacement, direction):
    return (displacement(STEP * direction) + displacement(-STEP * direction)) / STEP**2


def assert_curvatures(found, displacement):
    worst = second_derivative(displacement, found.direction.to_numpy())
    assert worst == pytest.approx(found.curvature, rel=1e-3)
    alone = second_derivative(displacement, np.eye(N)[3])
    assert alone == pytest.approx(found.by_row[3], rel=1e-3, abs=1e-6)
    assert found.by_row.max() <= found.curvature


@both
@pytest.mark.parametrize("name", [name for name in CASES if name != "groups"])
def test_declared_errors_are_held(name, perturb):
    case = held(name)
    white = case.whitener()
    least, robust = case.objective(case.theta, white), CASES[name][1] != "squares"
    variance = 2 * least / N
    if robust:
        u = white @ case.res.resid.to_numpy()
        psi, up, down = (case.rho(u + h + 1e-30j).imag * 1e30 for h in (0, 1e-7, -1e-7))
        variance = psi @ psi / (N - 3) / np.mean((up - down) / 2e-7)

    def displacement(change):
        changed = (white, Y + change) if perturb == "response" else (white * np.sqrt(1 + change),)
        theta, new = case.newton(*changed), variance
        if perturb == "response" and not robust:
            new = 2 * case.objective(theta, *changed) / N
        return N * np.log(new / variance) + 2 * (
            case.objective(theta, white) / new - least / variance
        )

    assert_curvatures(case.res.local_influence(perturb), displacement)


@pytest.mark.filterwarnings("ignore::nljack.BoundWarning")
@pytest.mark.parametrize(
    "options",
    [{"bounds": {"c": (2.5, None)}}, {"fixed": {"c": 2}}, {"submodels": {"a": "C(g)"}}],
    ids=str,
)
def test_model_options(options):
    res = NonlinearModel(FORMULA, DATA, **options).fit({"a": 10, "k": 0.4})

    def displacement(change):
        new = NonlinearModel(FORMULA, DATA, weights=1 + change, **options).fit(res.params)
        return N * (np.square(new.resid).sum() / res.ssr - 1)

    assert_curvatures(res.local_influence("weights"), displacement)


def test_a_known_variance_is_not_refitted():
    res = NonlinearModel(FORMULA, DATA).fit(START, cov_type="fixed scale", cov_kwds={"scale": 0.2})
    assert_allclose(res.local_influence().by_row, 2 * res.leverage() / 0.2)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.permutations(range(N)))
def test_units_and_row_order_do_not_matter(power, order):
    unit, plain = 10.0**power, NonlinearModel(FORMULA, DATA).fit(START)
    data = DATA.assign(y=Y * unit).iloc[order]
    res = NonlinearModel(FORMULA, data).fit(plain.params * [unit, 1, unit])
    for perturb, factor in (("weights", 1), ("response", unit**2)):
        ours, expected = res.local_influence(perturb), plain.local_influence(perturb)
        assert_allclose(ours.by_row.sort_index() * factor, expected.by_row, rtol=1e-6)
        assert_allclose(ours.direction.sort_index(), expected.direction, atol=1e-7)


@both
def test_labels_pickle_and_plot(perturb):
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 2)).rename(index="r{}".format)
    found = NonlinearModel(FORMULA, data).fit(START).local_influence(perturb)
    assert found.by_row.index.equals(data.index.drop("r2"))
    again = pickle.loads(pickle.dumps(found))
    assert repr(again) == repr(found)
    assert again.direction.equals(found.direction)
    figure, (_, ax) = found.plot(), pyplot.subplots()
    assert found.direction.idxmax() in {text.get_text() for text in figure.axes[0].texts}
    assert found.plot(ax).axes == [ax]
    pyplot.close("all")


def test_refusals():
    with pytest.raises(nljack.InputError, match="Did you mean 'weights'"):
        held("weights").res.local_influence("weight")
    exact = NonlinearModel(FORMULA, DATA.assign(y=curve(START, DATA["x"]))).fit(START)
    with pytest.raises(nljack.FitError, match="fits exactly"):
        exact.local_influence()
    with pytest.warns(nljack.ConvergenceWarning):
        early = NonlinearModel(FORMULA, DATA).fit([1, 1, 1], maxiter=1)
    with pytest.raises(nljack.FitError, match="needs a minimum"):
        early.local_influence()


@both
def test_memory_is_linear(perturb):
    x = np.linspace(0, 9, 30_000)
    y = curve(START, x) + np.random.default_rng(0).normal(size=len(x))
    res = NonlinearModel(FORMULA, {"x": x, "y": y}).fit(START)
    tracemalloc.start()
    try:
        res.local_influence(perturb)
        assert tracemalloc.get_traced_memory()[1] < 50 * 8 * len(x)
    finally:
        tracemalloc.stop()
