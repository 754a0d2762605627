"""Kahng (2007): the two leverages of the tetracycline data."""

import numpy as np
from registry import computes, fitted


@computes("kahng2007", "section4")
def section4():
    res = fitted("tetracycline")
    return {"theta": res.params, "sigma": np.sqrt(res.scale), "rss": res.ssr}


@computes("kahng2007", "table1")
def table1():
    res = fitted("tetracycline")
    return {f"{kind}_leverage": res.leverage(kind) for kind in ("jacobian", "tangent")}
