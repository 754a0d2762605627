"""Choose what `plot_fit` draws: the x column, the groups, and a band for each."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nljack._binding.specification import Specification
from nljack._common import IntArray, check_alpha, check_choice, in_turn, listing
from nljack._distributions import t_quantile
from nljack._fitted.context import Context
from nljack._prediction import plots
from nljack._prediction.prediction import along, curve_and_se, observed_values
from nljack.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 12


@in_turn
def _groups(spec: Specification, names: list[str]) -> IntArray:
    """Number the settings of some columns in their order, and return that of each row in use."""
    groups = np.zeros(len(spec.index), dtype=np.intp)
    for name in names:
        if name in spec.factors:
            values = spec.table.plain(name)[spec.kept]
        else:
            values = observed_values(spec, name)
        codes, levels = pd.factorize(values, sort=True)
        groups = np.unique(groups * len(levels) + codes, return_inverse=True)[1]
    return groups


def plot_fit(
    context: Context, x: str | None, alpha: float, logx: bool | None, ax: "Axes | None"
) -> "Figure":
    """Draw the data and the fit against `x`, with a curve for each setting of the other columns."""
    spec = context.spec
    needed = spec.needed
    numeric = [name for name in needed if name not in spec.factors]
    if not numeric:
        raise InputError("The mean has no numeric column to plot against. Use plot_diagnostics().")
    x = (
        max(numeric, key=lambda name: len(np.unique(observed_values(spec, name))))
        if x is None
        else check_choice("x", x, numeric)
    )
    others = [name for name in needed if name != x]
    groups = _groups(spec, others)
    written = {name: spec.table.written(name).array[spec.kept] for name in others}
    if groups.max() >= _MOST_CURVES:
        raise InputError(
            f"The curve also depends on {listing(others)}, which would need {groups.max() + 1} "
            f"curves; the limit is {_MOST_CURVES}. Use plot_diagnostics(), or draw chosen settings "
            "from get_prediction()."
        )
    observed = observed_values(spec, x)
    if logx is None:
        logx = bool(
            observed.min() > 0
            and observed.max() > 100 * observed.min()
            and np.median(observed) < observed.max() / 8
        )
    elif logx and observed.min() <= 0:
        raise InputError(
            f"logx=True would hide the rows in which {x!r} is not above 0. Use logx=False."
        )
    multiplier = t_quantile(check_alpha(alpha), context.wald.df)
    curves = []
    for group in np.unique(groups):
        rows = groups == group
        setting = {name: written[name][rows.argmax()] for name in others}
        count = int(np.clip(5 * rows.sum(), 300, 3000))
        grid = (np.geomspace if logx else np.linspace)(
            observed[rows].min(), observed[rows].max(), count
        )
        mean, se = curve_and_se(context, along(spec, x, setting, grid))
        band = {
            "mean": mean,
            "mean_ci_lower": mean - multiplier * se,
            "mean_ci_upper": mean + multiplier * se,
        }
        if spec.weights is None:  # between weighted rows the error variance is unknown
            half = multiplier * np.hypot(se, np.sqrt(context.wald.variance))
            band |= {"obs_ci_lower": mean - half, "obs_ci_upper": mean + half}
        label = ", ".join(f"{name} = {value!s}" for name, value in setting.items()) or None
        curves.append(
            plots.Curve(label, observed[rows], spec.y[rows], pd.DataFrame(band, index=grid))
        )
    return plots.plot_fit(curves, x, spec.response.excerpt(), 1 - alpha, logx, ax)
