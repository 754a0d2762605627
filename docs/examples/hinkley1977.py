"""Hinkley (1977): the weighted jackknife for unbalanced designs, and robust estimates from it."""

import numpy as np
import pandas as pd
from common import figure_folder, load, save_or_show, show

from nljack import NonlinearModel

folder = figure_folder(__doc__)
line, miller = load("miller")


def compare(**results):
    return pd.concat(
        {name: pd.DataFrame({"estimate": r.params, "se": r.bse}) for name, r in results.items()}
    )


def by_row(res):
    c = res.get_influence().influence_score
    return pd.DataFrame({"r": res.resid, "w": res.leverage("tangent"), "c": c})


ratios = {}
for n0 in range(2, 9):
    x = np.repeat([0, 1], [n0, 10 - n0])
    res = NonlinearModel(line, {"x": x, "y": miller["y"]}).fit()  # any y will do
    ratios[f"n0={n0}"] = res.design_moments(sigma=np.sqrt(1 + x)).summary_frame().loc["b2"]
show("Table 2.1: expected over true variance of the slope", pd.DataFrame(ratios), 3)

res = NonlinearModel(line, miller).fit()
# The paper's data analyses divide by n(n - 1), though its equation (2.12) has n(n - p).
p, q = res.jackknife("exact"), res.jackknife("weighted", ddof=1)
pseudo = [p.pseudovalues.add_prefix("P "), q.pseudovalues.add_prefix("Q ")]
show("Table 2.2: Miller's data", miller.join([by_row(res), *pseudo]), 2)
show("Its estimates", compare(usual=res, balanced=p, weighted=q, trimmed=q.robust(trim=0.1)), 3)
show("Example 2.2: expected over true variance", res.design_moments().summary_frame(), 3)

p, q = res.jackknife(func="b1/b2"), res.jackknife("weighted-exact", func="b1/b2", ddof=1)
pseudo = pd.DataFrame({"P": p.pseudovalues["b1/b2"], "Q": q.pseudovalues["b1/b2"]})
show("Table 3.1: pseudo-values of a ratio", pseudo, 3)
delta, trimmed = res.delta_method("b1/b2"), q.robust(trim=0.1)
show("Its estimates", compare(delta=delta, balanced=p, weighted=q, trimmed=trimmed), 3)
figures = {"hinkley_ratio": p.plot(q)}

_, enlarger = load("enlarger")
res = NonlinearModel(line, enlarger).fit()
q = res.jackknife("weighted")
table = enlarger.join(by_row(res)).assign(q=q.pseudovalues["b2"] - res.params["b2"])
show("Table 5.1: the enlarger", table, 3)
slopes = compare(
    usual=res,
    balanced=res.jackknife("exact"),
    weighted=q,
    trimmed=q.robust(trim=5 / 56),
    huber=q.robust("huber"),
    two_stage=res.reweight(enlarger["x"] > 2.5),
)
show("Section 5: the focal length", slopes.xs("b2", level=1))
print("On so unbalanced a design the two robust standard errors are too small, by about half.")

figures["hinkley_enlarger_normal_plot"] = q.plot(params="b2")
figures["hinkley_enlarger_leverage"] = res.plot_leverage()
save_or_show(figures, folder)
