"""Five kinds of error on the designs of tests/reference/coverage, drawn without nljack's help."""

import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DESIGNS = {
    design["name"]: design
    for design in json.loads(
        (Path(__file__).parents[1] / "reference" / "coverage" / "designs.json").read_text()
    )
}
FLOOR = 0.02  # the least spread in the world "cv", as a share of the largest
# For each kind, the model's and the fit's arguments that declare it.
DECLARED = {
    "iid": ({}, {}),
    "cv": ({"sd": "fitted^delta"}, {}),
    "ar1": ({"correlation": "ar1"}, {}),
    "outliers": ({}, {"loss": "huber"}),
    "clusters": ({"groups": "subject"}, {}),
}


def worlds(design):
    return [world for world in DECLARED if design["ar1"] or world != "ar1"]


def declared(design, world):
    """The same for one design, with the floor under the spread if the curve comes below it."""
    size = rows(design, world)["y"].abs()
    if world == "cv" and size.min() < FLOOR * size.max():
        return {"sd": f"maximum(fitted, {FLOOR * size.max()})^delta"}, {}
    return DECLARED[world]


def curve(design, data, **changed):
    values = design["params"] | changed
    return np.asarray(data.eval(design["formula"].partition("~")[2], resolvers=[values]))


def rows(design, world):
    """The predictors. Each subject is seen at up to twelve of the distinct settings."""
    data = pd.DataFrame(design["x"])
    if world == "clusters":
        data = data.drop_duplicates()
        data = data.iloc[np.linspace(0, len(data) - 1, min(12, len(data))).round().astype(int)]
        data = data.merge(pd.DataFrame({"subject": range(design["subjects"])}), how="cross")
    return data.assign(y=curve(design, data))


def errors(design, world):
    """A function of a generator and a shape, whose values the design's sigma multiplies."""
    data = rows(design, world)

    def draw(rng, size):
        z = rng.standard_normal(size)
        if world == "cv":  # proportional to the curve
            sd = data["y"].abs().clip(lower=FLOOR * data["y"].abs().max()).to_numpy()
            return z * sd / np.sqrt(np.mean(sd**2))
        if world == "ar1":  # phi = 0.6
            z[:, 1:] *= 0.8
            return lfilter([1], [1, -0.6], z)
        if world == "outliers":  # 7.5% of the rows are moved by 5 to 10 sigma
            moved = rng.random(size).argsort(axis=1) < max(round(0.075 * size[1]), 1)
            return z + moved * rng.uniform(5, 10, size) * rng.choice([-1, 1], size)
        if world == "clusters":  # half the variance is from one parameter, to first order
            name = design["shifted"]
            slope = curve(design, data, **{name: design["params"][name] * 1.000001}) - data["y"]
            own = rng.standard_normal((size[0], design["subjects"]))[:, data["subject"]]
            return (z + own * (slope / np.sqrt(np.mean(slope**2))).to_numpy()) / np.sqrt(2)
        return z

    return draw


def samples(design, world, count, seed=0):
    """The rows, and `count` responses, one to a row."""
    data = rows(design, world)
    rng = np.random.default_rng([seed, zlib.crc32(f"{design['name']} {world}".encode())])
    drawn = errors(design, world)(rng, (count, len(data)))
    return data, data["y"].to_numpy() + design["sigma"] * drawn
