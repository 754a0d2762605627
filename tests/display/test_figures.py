import io
import itertools
import sys
from statistics import NormalDist

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

from nljack._influence import plots as influence_plots
from nljack._intervals import plots as interval_plots
from nljack._jackknife import plots as jackknife_plots
from nljack._prediction import plots as fit_plots
from nljack._simulation import plots as bootstrap_plots
from nljack.errors import InputError, MissingDependencyError

ODD = ["$x^$", "_a"]  # Bad mathtext, and a label that a legend would drop.
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])


@pytest.fixture(autouse=True)
def _headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def curve(label=None, x=(1.0, 2.0, 3.0), prediction=True):
    grid = np.linspace(1, 3, 5)
    band = {"mean": grid, "mean_ci_lower": grid - 1, "mean_ci_upper": grid + 1}
    if prediction:
        band |= {"obs_ci_lower": grid - 2, "obs_ci_upper": grid + 2}
    return fit_plots.Curve(label, np.array(x), np.array(x) + 0.1, pd.DataFrame(band, index=grid))


def region(ax=None, names=("a", "b"), label="Wald", **options):
    return interval_plots.plot_region(
        [SQUARE], names, np.full(2, 0.5), label, True, None, ax, **options
    )


def drawn(figure):
    figure.canvas.draw()
    return figure.axes


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def row_labels(ax):
    return [text.get_text() for text in ax.texts if text.get_text()]


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


FRAME = pd.DataFrame({ODD[0]: [0.1, 0.9, 0.3, np.nan], ODD[1]: [1.0, 2, 3, 4]}, index=ODD * 2)
COLUMN, CENTRE = FRAME[ODD[0]], FRAME.mean()
EVERY_PLOT = {
    "fit": lambda: fit_plots.plot_fit([curve(label) for label in ODD], *ODD, 0.95, False, None),
    "diagnostics": lambda: influence_plots.plot_diagnostics(COLUMN, COLUMN, COLUMN, COLUMN),
    "leverage": lambda: influence_plots.plot_leverage(COLUMN, COLUMN, 1, None),
    "profiles": lambda: interval_plots.plot_profiles(
        dict.fromkeys(ODD, pd.Series([-1.0, 1.0])), CENTRE, CENTRE, 2.0, 0.95, None
    ),
    "region": lambda: region(names=tuple(ODD), label=ODD[0]),
    "pseudovalues": lambda: jackknife_plots.plot_pseudovalues(FRAME, FRAME > 0.5, ODD[0], None),
    "pairs": lambda: jackknife_plots.plot_pseudovalue_pairs(FRAME, FRAME, FRAME > 0.5, *ODD, None),
    "replicates": lambda: bootstrap_plots.plot_replicates(FRAME, CENTRE, None),
}


@pytest.mark.parametrize("plot", EVERY_PLOT.values(), ids=EVERY_PLOT)
def test_odd_names_draw_and_global_style_is_untouched(plot):
    before = matplotlib.rcParams.copy()
    figure = plot()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in drawn(figure))
    assert set(ODD) <= {text.get_text().split("\n")[0] for text in figure.findobj(Text)}
    assert pyplot.get_fignums() == [figure.number]
    assert matplotlib.rcParams == before


@pytest.mark.parametrize("plot", EVERY_PLOT.values(), ids=EVERY_PLOT)
def test_missing_matplotlib_names_the_extra(plot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingDependencyError, match=r"nljack\[plot\]"):
        plot()


def test_names_are_never_sent_to_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        ax = EVERY_PLOT["fit"]().axes[0]
    texts = [ax.xaxis.label, ax.yaxis.label, *ax.get_legend().get_texts()]
    assert not any(text.get_usetex() for text in texts)


def test_ax_holds_one_panel():
    figure = pyplot.figure()
    ax = figure.subfigures(1, 2)[0].add_subplot()
    assert bootstrap_plots.plot_replicates(FRAME[ODD[:1]], CENTRE, ax) is figure
    with pytest.raises(InputError, match="Pick one parameter"):
        bootstrap_plots.plot_replicates(FRAME, CENTRE, ax)
    with pytest.raises(InputError, match="one matplotlib Axes or None, not Figure"):
        region(figure)


def test_groups_differ_without_colour():
    curves = [curve(label, prediction=False) for label in ODD]
    (ax,) = fit_plots.plot_fit(curves, "x", "y", 0.995, True, None).axes
    assert entries(ax) == [*ODD, "99.5% confidence band"]
    first, second = (line(ax, label) for label in ODD)
    assert first.get_linestyle() != second.get_linestyle()
    assert first.get_marker() != second.get_marker()
    assert ax.get_xscale() == "log"


def test_a_zero_dose_stays_on_a_log_axis():
    (ax,) = drawn(fit_plots.plot_fit([curve(x=(0.0, 1.0, 3.0))], "x", "y", 0.95, True, None))
    assert ax.get_xlim()[0] <= 0
    assert entries(ax) == ["Data and fit", "95% confidence band", "95% prediction band"]


def test_diagnostics_label_by_residual_then_by_cooks_distance():
    index = pd.MultiIndex.from_arrays([list("aabbcc"), [1, 1, 2, 3, 4, 5]])
    resid = pd.Series([0.1, -3, np.nan, 2, 0.2, 1], index=index)
    cooks = pd.Series([5, 0, np.nan, 0.1, np.inf, 1], index=index)
    x = pd.Series(np.linspace(0.1, 0.6, 6), index=index)
    axes = influence_plots.plot_diagnostics(x, resid, x, cooks).axes
    assert [row_labels(ax) for ax in axes[:3]] == [["a, 1", "b, 3", "c, 5"]] * 3
    assert row_labels(axes[3]) == ["c, 4", "a, 1", "c, 5"]
    assert all("1 not finite" in ax.get_xlabel() for ax in axes)


@pytest.mark.parametrize(("top", "near_one"), [(0.6, False), (0.9, True), (2.0, True)])
def test_leverage_reference_lines(top, near_one):
    tangent = pd.Series(0.2, index=list("abcdefghij"))
    jacobian = tangent.mask(tangent.index == "c", top)
    (ax,) = influence_plots.plot_leverage(tangent, jacobian, 2, None).axes
    assert [guide.get_ydata()[0] for guide in ax.lines] == [0.4, 1][: 1 + near_one]
    assert row_labels(ax) == ["c"]


def test_profiles_draw_the_wald_line_where_there_is_one():
    trace = pd.Series([-3.0, 0, 2.5], index=[4.0, 10, 20])
    estimate, bse = pd.Series({"a": 10.0, "b": 10.0}), pd.Series({"a": np.nan, "b": 2.0})
    a, b = interval_plots.plot_profiles(
        {"a": trace, "b": trace}, estimate, bse, 2.0, 0.9, None
    ).axes
    assert "Wald" not in [found.get_label() for found in a.lines]
    assert_array_equal(line(b, "Wald").get_xydata(), [[4, -3], [16, 3]])
    assert entries(b) == ["Profile", "Wald", "90% cut-off"]


def test_regions_accumulate_on_one_axes():
    (ax,) = region(label="_first").axes
    ax.plot(0.4, 0.4, "x", label="truth")
    far = np.array([[1e15, 2], [2, 2], [2, 1e15]])
    view = np.array([[0, 5.0], [0, 7.0]])
    interval_plots.plot_region([far], ("a", "b"), np.full(2, 3.0), "second", False, view, ax)
    drawn(region(ax, ls=":", c="red", label="third"))
    assert entries(ax) == ["truth", "_first", "second (unbounded)", "third"]
    assert [line(ax, label).get_linestyle() for label in entries(ax)[1:]] == ["-", "--", ":"]
    assert_allclose([ax.get_xlim(), ax.get_ylim()], view, atol=0.5)
    with pytest.raises(InputError, match="same parameters in the same order"):
        region(ax, names=("b", "a"))


def test_a_bad_line_option_leaves_no_figure():
    with pytest.raises(InputError, match="colour"):
        region(colour="red")
    assert not pyplot.get_fignums()


def test_normal_plot_uses_bloms_positions():
    values = pd.DataFrame({"a": [5.0, np.nan, 1.0, 2.0]})
    (ax,) = jackknife_plots.plot_pseudovalues(values, values > 4, "P", None).axes
    z = NormalDist().inv_cdf((3 - 3 / 8) / (3 + 1 / 4))
    shown = np.ma.compress_rows(np.ma.masked_invalid(ax.collections[0].get_offsets()))
    assert_allclose(shown, [[z, 5], [-z, 1], [0, 2]], atol=1e-12)
    assert row_labels(ax) == ["0"]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_labels_of_coincident_rows_do_not_collide(scale):
    y = scale * np.r_[np.linspace(0, 1, 30), 9 + 1e-6 * np.arange(12)]
    values = pd.DataFrame({"a": y, "b": -y}, index=[f"row {i}" for i in range(42)])
    extreme = values.abs() > 5 * scale
    for ax in drawn(
        jackknife_plots.plot_pseudovalue_pairs(values, values, extreme, "P", "LP", None)
    ):
        assert row_labels(ax) == [f"row {i}" for i in range(41, 33, -1)]
        boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_many_points_keep_vector_output_small():
    values = pd.Series(np.random.default_rng(0).uniform(0, 1e-4, 50_000))
    out = io.StringIO()
    influence_plots.plot_leverage(values, values, 2, None).savefig(out, format="svg")
    assert out.getvalue().count("<use ") < 500


@pytest.mark.parametrize(
    ("values", "counted", "remark"),
    [
        ([3.0] * 9, 9, None),
        ([0.0] * 9, 9, None),
        ([1e9, np.nextafter(1e9, 2e9)] * 9, 18, None),
        ([0.0] * 90 + [1.0] * 10, 100, None),
        ([np.nan] * 9, 0, "9 not finite"),
        ([*range(20), 1e300, np.inf], 20, "1 not finite, 1 off the scale"),
    ],
)
def test_histogram_accounts_for_every_replicate(values, counted, remark):
    frame = pd.DataFrame({"a": values})
    (ax,) = drawn(bootstrap_plots.plot_replicates(frame, frame.iloc[0], None))
    assert ax.patches[0].get_data().values.sum() == counted
    assert ax.get_xlabel() == (f"a\n(not shown: {remark})" if remark else "a")
