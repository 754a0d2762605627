"""The cases of tests/reference/error_models, as models."""

import json
from pathlib import Path

import pandas as pd

from nljack import NonlinearModel

FOLDER = Path(__file__).parents[1] / "reference" / "error_models"
CASES = json.loads((FOLDER / "expected.json").read_text())
SPREADS = {
    "power": "{of}^{power}",
    "exp": "exp(expon*{of})",
    "ident": "C({of})",
    "const_power": "const + {of}^power",
    "const_prop": "sqrt(const^2 + prop^2*{of}^2)",
}


def data(name):
    return pd.read_csv(FOLDER / f"{name.removesuffix('.csv')}.csv")


def model(case):
    table, options = data(case["data"]), case["options"]
    said = {key: options.get("correlation", options).get(key) for key in ("groups", "time")}
    if spread := options.get("variance"):
        said["sd"] = SPREADS[spread["kind"]].format(**{"power": "power"} | spread)
        if spread["kind"] == "ident":  # R's reference is the level of the first row
            table[spread["of"]] = pd.Categorical(table[spread["of"]], table[spread["of"]].unique())
    if "correlation" in options:
        said["correlation"] = "ar1"
    if "weights" in options:
        said["weights"] = table.eval(options["weights"])
    return NonlinearModel(case["formula"], table, **said)
