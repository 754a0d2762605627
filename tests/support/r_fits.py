"""The eight fits whose values from R are in tests/reference/r."""

import json
from functools import cache
from pathlib import Path

import pandas as pd

from nljack import NonlinearModel

FOLDER = Path(__file__).parents[1] / "reference/r"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
MICHAELIS_MENTEN = "rate ~ Vm*conc/(K + conc)"


def read(name):
    return pd.read_csv(FOLDER / f"{name.removesuffix('.csv')}.csv")


@cache
def fit(name, cov_type="nonrobust"):
    spec = EXPECTED["fits"][name]
    model = NonlinearModel(spec["formula"], read(spec["data"]), weights=spec["weights"])
    return model.fit(cov_type=cov_type)
