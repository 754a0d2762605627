"""Obiora-Ilouno and Mbegbu (2013): Gauss-Newton iterations and the delete-d jackknife."""

import numpy as np
import pandas as pd
from common import figure_folder, load, save_or_show, show
from matplotlib import pyplot

from nljack import NonlinearModel

folder = figure_folder(__doc__)
formula, data = load("patients")
model = NonlinearModel(formula, data)

line = NonlinearModel("log(y) ~ a + b*x", data).fit().params
steps = model.fit([np.exp(line["a"]), line["b"]], method="gauss-newton")
show("Table 2: Gauss-Newton from the regression of log y on x", steps.history.head(4), 5)

res = model.fit()
one = res.jackknife()
show("Appendix: the fits without one row", one.replicates.assign(sse=one.replicate_ssr), 6)

rows = {0: {"subsets": 1, **res.params, "sse": res.ssr}}
for d in range(1, 12):
    jack = res.jackknife(d=d)
    means = {**jack.replicates.mean(), "sse": jack.replicate_ssr.mean()}
    rows[d] = {"subsets": len(jack.replicates), **means}
table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("d")
table["sse per df"] = table["sse"] / (res.df_resid - table.index)
table["sse of all rows"] = [
    np.square(data["y"] - model.predict(mean)).sum() for mean in table[model.param_names].to_numpy()
]
show("Table 3: means over all subsets, and two columns that the paper lacks", table, 5)
print(
    "\nThe paper's SSE falls only because it sums fewer residuals. Per degree of freedom,\n"
    "or over all 15 rows at the averaged estimate, it rises."
)

figure, ax = pyplot.subplots(layout="constrained")
ax.plot(table["sse of all rows"], "s--", label="All 15 rows, at the mean of the refits")
ax.plot(table["sse"], "o-", label="The 15 - d rows of each refit (the paper's SSE)")
ax.set(xlabel="Rows deleted, d", ylabel="Sum of squared residuals", ylim=(0, None))
ax.legend()
save_or_show({"obiora_fit": res.plot_fit(), "obiora_sse": figure}, folder)
