"""Coverage and residual checks under five kinds of error, and their cost on a million rows."""

import time
import warnings

import numpy as np
import pandas as pd
import panel

from nljack import NonlinearModel


def coverage(design, world, nsim, declared=True):
    """The share of 95% likelihood intervals that hold each parameter."""
    said, options = panel.declared(design, world) if declared else ({}, {})
    model = NonlinearModel(design["formula"], panel.rows(design, world), **said)
    draw, truth = panel.errors(design, world), design["params"]
    table = model.coverage(
        truth, design["sigma"], nsim, errors=draw, methods="likelihood", rng=1, **options
    )
    return table.loc["likelihood", list(truth)]


def coverage_table(nsim):
    found = []
    for world in panel.DECLARED:
        designs = [d for d in panel.DESIGNS.values() if world in panel.worlds(d)]
        before, after = (
            [coverage(design, world, nsim, declared) for design in designs]
            for declared in (False, True)
        )
        large = [c for c, d in zip(after, designs, strict=True) if len(panel.rows(d, world)) >= 20]
        before, after = np.concatenate(before), np.concatenate(after)
        found.append(
            {
                "undeclared: median": np.median(before),
                "worst": before.min(),
                "declared: median": np.median(after),
                "worst ": after.min(),
                "worst, n >= 20": np.concatenate(large).min(),
                "within 92-98%": np.mean((after >= 0.92) & (after <= 0.98)),
            }
        )
    return pd.DataFrame(found, index=list(panel.DECLARED))


def flagged(design, world, count):
    """The share of samples in which a least-squares fit has some check flagged."""
    data, responses = panel.samples(design, world, count)
    fits = (
        NonlinearModel(design["formula"], data.assign(y=y)).fit(design["params"]) for y in responses
    )
    return np.mean([res.check_residuals()["flagged"].any() for res in fits])


def checks_table(count):
    found = {
        (name, design["n"]): {w: flagged(design, w, count) for w in panel.worlds(design)}
        for name, design in panel.DESIGNS.items()
    }
    return pd.DataFrame(found).T[list(panel.DECLARED)]


def seconds(job):
    began = time.process_time()
    found = job()
    return found, time.process_time() - began


def million_rows(world, seed):
    """The declared fit's time over the plain one's, and the checks' over the rest of a summary."""
    x = np.random.default_rng(seed).uniform(0, 10, 1_000_000)
    design = {"name": "decay", "formula": "y ~ a*exp(-k*x) + c", "x": {"x": np.sort(x)}}
    design |= {"params": {"a": 5, "k": 0.4, "c": 1}, "sigma": 0.1}
    data, (y,) = panel.samples(design, world, 1, seed)
    data = data.assign(y=y, batch=np.arange(len(y)) % 1000)
    plain, before = seconds(NonlinearModel(design["formula"], data).fit)
    after = seconds(NonlinearModel(design["formula"], data, **panel.DECLARED[world][0]).fit)[1]
    plain.leverage("tangent")  # the Jacobian, which both need
    checks, rest = seconds(plain.check_residuals)[1], seconds(plain.summary)[1]
    return {"fit": after / before, "summary": 1 + checks / rest}


def cost_table():
    NonlinearModel("y ~ a*x", {"x": [1, 2, 3], "y": [1, 2, 4]}).fit().summary()  # for the imports
    found = {w: pd.DataFrame(million_rows(w, seed) for seed in range(3)) for w in ("cv", "ar1")}
    return pd.concat({world: table.agg(["median", "max"]) for world, table in found.items()})


def main(nsim=1000, count=200):
    warnings.simplefilter("ignore")
    print(f"Coverage of 95% likelihood intervals, in %, over {nsim} samples of each design")
    print((100 * coverage_table(nsim)).round(1).to_string())
    print(f"\nSamples flagged by check_residuals(), in %, of {count}")
    print((100 * checks_table(count)).round(1).to_string())
    print("\nA million rows: time with the errors declared, or checked, over the time without")
    print(cost_table().round(2).to_string())
