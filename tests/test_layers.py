"""Imports point one way, and importing the package stays cheap."""

import ast
import subprocess
import sys
from pathlib import Path

import nljack

PACKAGE = Path(nljack.__file__).parent
LAYERS = [
    *("__init__", "model", "results", "statistic", "outputs", "report", "resampling", "inference"),
    *("diagnostics", "engine", "formula", "storage", "datasets", "_statsmodels", "_common"),
    "errors",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for parts in imported(path):
            if parts[0] == "nljack" and LAYERS.index(parts[1]) < LAYERS.index(layer):
                upward.add((layer, parts[1]))
    # A result knows its model, and loading one has to build the model.
    assert upward == {("results", "model")}


def test_the_middle_layers_work_on_arrays():
    for layer in ("engine", "diagnostics", "inference", "resampling"):
        for path in (PACKAGE / layer).glob("*.py"):
            assert "pandas" not in {parts[0] for parts in imported(path)}, path


def test_a_fit_imports_nothing_slow():
    code = (
        "import sys, nljack; ds = nljack.datasets.load('duncan');"
        "nljack.NonlinearModel(ds.formula, ds.data).fit().jackknife().bse; print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    slow = {"joblib", "matplotlib", "patsy", "scipy.optimize", "scipy.stats", "statsmodels", "tqdm"}
    assert slow.isdisjoint(done.stdout.split())
