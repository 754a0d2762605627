"""Turgeon's lecture: the jackknife of a variance, a ratio and a correlation."""

import warnings

import numpy as np
from common import figure_folder, load, save_or_show, show

import nljack

folder = figure_folder(__doc__)


def report(title, jack):
    """Print the lecture's numbers, whose intervals use the normal distribution."""
    table = jack.summary_frame()
    table[["ci_lower", "ci_upper"]] = jack.conf_int(use_t=False).to_numpy()
    show(title, table, 5)


def ratio(d):
    return (d["newpatch"] - d["oldpatch"]).mean() / (d["oldpatch"] - d["placebo"]).mean()


def correlation(d):
    return d["LSAT"].corr(d["GPA"])


sample = np.random.default_rng(0).gamma(3, 1 / 5.5, size=20)  # the lecture does not list its own
report("The variance with divisor n", nljack.jackknife(np.var, sample))
print(f"With divisor n - 1 it is {sample.var(ddof=1):.5f}")

patch = nljack.jackknife(ratio, load("patch")[1])
report("Bioequivalence of two patches", patch)
law = nljack.jackknife(correlation, load("law")[1])
report("Law schools; the interval is not clipped at 1", law)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", nljack.InferenceWarning)
    median = nljack.jackknife(np.median, sample)
print(f"\nThe median draws a warning:\n{caught[0].message}")

figures = {
    "turgeon_patch": patch.plot(),
    "turgeon_law": law.plot(),
    "turgeon_median": median.plot(),
}
save_or_show(figures, folder)
