"""Turgeon's lecture: the jackknife of any statistic."""

import itertools

import numpy as np
from registry import computes
from scipy import special, stats

import nljack

# The lecture multiplies by 1.96 itself, not by 1.959964.
ALPHA = 2 * stats.norm.sf(1.96)


def report(statistic, data):
    jack = nljack.jackknife(statistic, data)
    return {
        "estimate": jack.estimate.item(),
        "bias": jack.bias.item(),
        "debiased": jack.params.item(),
        "se": jack.bse.item(),
        "ci": jack.conf_int(ALPHA, use_t=False).iloc[0],
        "relative_bias": abs(jack.bias.item() / jack.estimate.item()),
    }


@computes("turgeon", "variance")
def variance():
    sample = np.random.default_rng(0).gamma(3, 1 / 5.5, 20)
    found = report(np.var, sample * np.sqrt(0.06026442 / sample.var()))
    # The debiased variance has the population's as its expectation. It is quadratic in each
    # value, so two Gauss-Laguerre nodes integrate it exactly over gamma(3, rate 5.5) samples.
    nodes, weights = special.roots_genlaguerre(2, 2)
    samples = np.array(list(itertools.product(range(2), repeat=3)))
    debiased = [report(np.var, nodes[sample] / 5.5)["debiased"] for sample in samples[1:-1]]
    chances = (weights / weights.sum())[samples[1:-1]].prod(axis=1)  # the other two give 0
    return found | {"population_variance": chances @ debiased}


@computes("turgeon", "patch")
def patch():
    data = nljack.datasets.load("patch").data
    data = data.assign(top=data.newpatch - data.oldpatch, bottom=data.oldpatch - data.placebo)
    found = report(lambda d: d.top.mean() / d.bottom.mean(), data)
    return found | {"mean_of_ratios": report(np.mean, data.top / data.bottom)["debiased"]}


@computes("turgeon", "law")
def law():
    return report(lambda d: d.LSAT.corr(d.GPA), nljack.datasets.load("law").data)
