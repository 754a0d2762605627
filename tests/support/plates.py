"""Small sets of curves, and the comparison of a collection with single fits."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from nljack import NonlinearModel
from nljack._common import gathered

DECAY = "y ~ a*exp(-k*x) + c"
HILL = "y ~ bottom + (top - bottom)/(1 + (ec50/x)^slope)"


def decays(count=4, rows=12, seed=0):
    """Return curves with their own x, whose rows are shuffled and labelled."""
    rng = np.random.default_rng(seed)
    well = np.repeat(np.arange(count), rows)
    x = np.tile(np.arange(rows), count) * 8 / rows + rng.uniform(0, 0.3, len(well))
    a, k = rng.uniform(4, 8, count), rng.uniform(0.4, 0.9, count)
    y = a[well] * np.exp(-k[well] * x) + 1 + rng.normal(0, 0.1, len(x))
    place = np.arange(len(x))
    data = pd.DataFrame({"well": [f"w{w}" for w in well], "x": x, "y": y}, index=place + 100)
    data = data.assign(
        w=rng.uniform(0.5, 2, len(x)), day=place % 4, arm=np.where(place % 2, "p", "q")
    )
    return data.sample(frac=1, random_state=seed)


def doses(count, rows=14, seed=0, falling=0.0):
    """Return dose-response curves on one dilution series."""
    rng = np.random.default_rng(seed)
    well, x = np.repeat(np.arange(count), rows), np.tile(np.geomspace(1e-3, 1e3, rows), count)
    slope = rng.uniform(0.7, 1.5, count) * np.where(rng.random(count) < falling, -1, 1)
    curve = 100 / (1 + (10 ** rng.uniform(-1, 1, count)[well] / x) ** slope[well])
    return pd.DataFrame({"well": well, "x": x, "y": curve + rng.normal(0, 3, len(x))})


def alone(formula, data, model=None, **options):
    """Return the single fit of each well, without its warnings."""
    with gathered():
        return {
            label: NonlinearModel(formula, rows, **(model or {})).fit(**options)
            for label, rows in data.groupby("well")
        }


def assert_as_alone(fits, singles, rtol=1e-6):
    """Check the tables and the members. Both sides stop some 1e-10 standard errors short."""
    table, limits = fits.summary_frame(), fits.conf_int()
    for label, single in singles.items():
        member = fits[label]
        assert_allclose(fits.params.loc[label], single.params, rtol=rtol)
        assert_allclose(fits.bse.loc[label], single.bse, rtol=rtol)
        assert_allclose(limits.loc[label], single.conf_int().to_numpy().ravel(), rtol=10 * rtol)
        assert_allclose(table.loc[label, "ssr"], single.ssr, rtol=rtol)
        assert table.loc[label, "nobs"] == single.nobs
        assert fits.converged[label] == member.converged == single.converged
        assert member.params.equals(fits.params.loc[label].rename(None))
        assert_allclose(member.bse, single.bse, rtol=rtol)
        assert member.resid.index.equals(single.resid.index)
