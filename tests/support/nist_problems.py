"""Read NIST's certified nonlinear regression problems from the folder in NLJACK_NIST_DIR."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from nljack import NonlinearModel

FOLDER = os.environ.get("NLJACK_NIST_DIR")
PATHS = sorted(Path(FOLDER).glob("*.dat")) if FOLDER else []


class Certified(NamedTuple):
    model: NonlinearModel
    table: pd.DataFrame  # start1, start2, value and se, by parameter
    rss: float

    def is_reached_by(self, res):
        # Lanczos1's certified sum, 1.4e-25, is below what its own 11-digit parameters give.
        return res.converged and (abs(res.ssr / self.rss - 1) < 1e-9 or res.ssr < 1e-20)


def read(path):
    text = path.read_text()
    response, mean = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s+e\s*$", text, re.M | re.S).groups()
    formula = " ".join(f"{response} ~ {mean}".split()).replace("[", "(").replace("]", ")")
    rows = re.findall(r"^\s*(b\d+) =" + r"\s+(\S+)" * 4, text, re.M)
    table = pd.DataFrame(rows, columns=["name", "start1", "start2", "value", "se"])
    header, *lines = text.rsplit("Data:", 1)[1].splitlines()
    data = pd.DataFrame(np.loadtxt(lines), columns=header.split())
    rss = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
    return Certified(NonlinearModel(formula, data), table.set_index("name").map(float), rss)


def digits(found, certified):
    """Return the least number of correct digits, up to the 11 that are certified."""
    return -np.log10(max((found / certified - 1).abs().max(skipna=False), 1e-11))
