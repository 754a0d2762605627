"""The cases of tests/reference/error_models, as models."""

import json
from pathlib import Path

import pandas as pd

from nljack import NonlinearModel

FOLDER = Path(__file__).parents[1] / "reference" / "error_models"
DATA_FOLDERS = FOLDER, FOLDER.with_name("r"), FOLDER.parents[2] / "docs" / "examples" / "data"
CASES = json.loads((FOLDER / "expected.json").read_text())
SPREADS = {
    "power": "{of}^{power}",
    "exp": "exp(expon*{of})",
    "ident": "C({of})",
    "const_power": "const + {of}^power",
    "const_prop": "sqrt(const^2 + prop^2*{of}^2)",
}


def data(name):
    paths = (folder / f"{name.removesuffix('.csv')}.csv" for folder in DATA_FOLDERS)
    return pd.read_csv(next(path for path in paths if path.exists()))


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
