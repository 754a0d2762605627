"""A simulated spectrum of counts: how many peaks, where, and the ratio of two that overlap."""

import numpy as np
import pandas as pd
from common import figure_folder, save_or_show, show
from scipy.stats import norm

from nljack import NonlinearModel

folder = figure_folder(__doc__)
nm = np.arange(440.0, 640.0)
lines = [(9000, 480, 8), (5000, 502, 10), (12000, 590, 12)]  # area, centre and width
expected = 160 - 0.2 * (nm - 540) + sum(area * norm.pdf(nm, c, w) for area, c, w in lines)
data = pd.DataFrame({"nm": nm, "counts": np.random.default_rng(0).poisson(expected)})


def formula(peaks):
    terms = [f"gaussian(nm, area{k}, centre{k}, width{k})" for k in range(1, peaks + 1)]
    return "counts ~ base + tilt*(nm - 540) + " + " + ".join(terms)


two, three = (NonlinearModel(formula(peaks), data).fit() for peaks in (2, 3))
print("Two peaks leave a pattern:", two.check_residuals().loc["serial", "flagged"])
print(f"BIC is {two.bic:.0f} with two, and {three.bic:.0f} with three\n")

# A count's variance is proportional to its mean.
res = NonlinearModel(formula(3), data, sd="sqrt(fitted)").fit(three.params)
print(res.summary())

ratio = res.delta_method("area2/area1")
report = ratio.conf_int(method="likelihood").set_axis(["lower", "upper"], axis=1)
report.insert(0, "estimate", ratio.params)
show("The shoulder against its peak, with 95% likelihood limits; the truth is 0.556", report, 3)

save_or_show({"spectrum": res.plot_fit()}, folder)
