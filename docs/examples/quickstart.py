"""Fit a curve, jackknife it, find its high-leverage rows and trace its confidence region."""

import pandas as pd

import nljack
from nljack import NonlinearModel

ds = nljack.datasets.load("duncan")
res = NonlinearModel(ds.formula, ds.data).fit()  # no starting values needed
print(res.summary())

print()
print(res.jackknife(kind="exact").summary())

print("\nStandard errors")
errors = {kind: res.jackknife(kind=kind).bse for kind in ("exact", "linear", "weighted")}
print(pd.DataFrame({"usual": res.bse} | errors).round(4))

print("\nRows that dominate an estimate, in robust standard deviations of the pseudo-values")
print(res.jackknife().outliers().round(1))

print("\nLeverage at each x")
leverages = pd.DataFrame({kind: res.leverage(kind=kind) for kind in ("jacobian", "tangent")})
print(leverages.groupby(ds.data["x"]).first().round(4))

region = res.conf_region(method="likelihood")
print("\nExtent of the 95% likelihood region")
print(region.boundary().agg(["min", "max"]).round(3))
print("It holds the true parameters (0.2, 0.5):", region.contains([0.2, 0.5]))
