"""Kahng (2007): tangent-plane and Jacobian leverage."""

import numpy as np
from common import figure_folder, load, save_or_show, show

from nljack import NonlinearModel

folder = figure_folder(__doc__)
formula, data = load("tetracycline")
res = NonlinearModel(formula, data).fit()
show("Section 4: the estimates", res.params, 3)
print(f"sigma     {np.sqrt(res.scale):.4f}")


def measured(row, step=1e-5):
    """Return how far a fitted value follows its response, by moving it and fitting again."""
    moved = data.assign(y=data["y"] + step * (data.index == row))
    refit = NonlinearModel(formula, moved).fit(res.params)
    return (refit.fittedvalues[row] - res.fittedvalues[row]) / step


table = data.assign(
    tangent=res.leverage("tangent"),
    jacobian=res.leverage("jacobian"),
    measured=[measured(row) for row in data.index],
)
show("Table 1: both leverages, and the response to a small change in y", table, 3)
show("Their sums; only the first must equal p", table[["tangent", "jacobian"]].sum(), 3)

save_or_show({"kahng_fit": res.plot_fit(), "kahng_leverage": res.plot_leverage()}, folder)
