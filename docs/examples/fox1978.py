"""Fox, Hinkley and Larntz (1978): three jackknives of a nonlinear fit, and their coverage."""

import pandas as pd
from common import figure_folder, load, save_or_show, show

from nljack import NonlinearModel

folder = figure_folder(__doc__)
formula, data = load("duncan")
KINDS = {"P": "exact", "LP": "linear", "LQ": "weighted"}


def estimates(res, ddof_of_lq):
    """Return each centre with its variance matrix, in the report's units of 1e-4."""
    found = {"EI": res, "P": res.jackknife("exact"), "LP": res.jackknife("linear")}
    found["LQ"] = res.jackknife("weighted", ddof=ddof_of_lq)
    rows = []
    for result in found.values():
        (v11, v12), (_, v22) = 1e4 * result.cov_params().to_numpy()
        rows.append({**result.params, "v11": v11, "v12": v12, "v22": v22})
    return pd.DataFrame(rows, index=list(found))


res = NonlinearModel(formula, data).fit(cov_type="expected")
table = data.assign(r=res.resid, w=res.leverage("tangent"))
for label, kind in KINDS.items():
    table[[f"{label}1", f"{label}2"]] = res.jackknife(kind).pseudovalues
show("Table 4.1: residuals, leverages and pseudo-values", table)
# The report divides LQ's sum of squares by n(n - 1) here, and by n(n - 2) in Table 4.2.
show("Section 4: estimates, and variances times 10,000", estimates(res, 1))

exact = res.jackknife("exact")
show("Outlying pseudo-values, in robust standard deviations", exact.outliers(), 1)
rest = NonlinearModel(formula, data.drop(exact.outliers().index)).fit(cov_type="expected")
show("Table 4.2: without those rows", estimates(rest, 2))

# The report states an error sd of 1, but its table looks like the one for 0.035.
hard = "y ~ 1 - (theta1*exp(-theta2*x) - theta2*exp(-theta1*x))/(theta1 - theta2)"
methods = ["likelihood", "wald", *KINDS.values()]
coverage = NonlinearModel(hard, data).coverage(
    [0.2, 0.5], sigma=0.035, nsim=1000, methods=methods, cov_type="expected", rng=0
)
columns = ["theta1", "theta2", "joint", "mc_se_joint", "failures", "singular"]
show("Table 5.1: per cent coverage of nominal 95% regions", 100 * coverage[columns], 1)

regions = res.conf_region("likelihood").plot()
res.conf_region("wald").plot(regions.axes[0])
exact.conf_region().plot(regions.axes[0])
figures = {
    "fox_linear_against_exact": exact.plot(res.jackknife("linear")),
    "fox_weighted_against_exact": exact.plot(res.jackknife("weighted")),
    "fox_normal_plots": exact.plot(),
    "fox_regions": regions,
}
save_or_show(figures, folder)
