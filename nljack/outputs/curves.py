"""Choose what `plot_fit` draws: the x column, the groups, and a band for each."""

from typing import Any

import numpy as np
import pandas as pd

from nljack._common import check_alpha, check_choice, listing
from nljack.errors import InputError
from nljack.inference.distributions import t_quantile
from nljack.outputs.context import Context
from nljack.outputs.prediction import along, curve_and_se, observed_values
from nljack.report import plots

_MOST_CURVES = 12


def plot_fit(context: Context, x: str | None, alpha: float, logx: bool | None, ax: Any) -> Any:
    """Draw the data and the fit against `x`, with a curve for each setting of the other columns."""
    spec = context.spec
    frame = spec.used_data()[spec.kept]
    needed = spec.needed
    numeric = [name for name in needed if name not in spec.factors]
    if not numeric:
        raise InputError("The mean has no numeric column to plot against. Use plot_diagnostics().")
    x = (
        max(numeric, key=lambda name: frame[name].nunique())
        if x is None
        else check_choice("x", x, numeric)
    )
    others = [name for name in needed if name != x]
    groups = (
        frame.groupby(others, observed=True).ngroup().to_numpy() if others else np.zeros(len(frame))
    )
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
        setting = {name: frame[name].iloc[rows.argmax()] for name in others}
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
        label = ", ".join(f"{name} = {value}" for name, value in setting.items()) or None
        curves.append(
            plots.Curve(label, observed[rows], spec.y[rows], pd.DataFrame(band, index=grid))
        )
    return plots.plot_fit(curves, x, spec.response.excerpt(), 1 - alpha, logx, ax)
