"""The process is left as it was found."""

import ast
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import nljack
from nljack import NonlinearModel

SOURCES = [ast.parse(p.read_text("utf-8")) for p in Path(nljack.__file__).parent.rglob("*.py")]


def test_the_package_never_sets_a_filter():
    used = {getattr(node, "attr", None) for tree in SOURCES for node in ast.walk(tree)}
    assert used.isdisjoint({"catch_warnings", "simplefilter", "filterwarnings", "seterr"})


def test_threads_leave_the_filters_alone():
    data = pd.DataFrame(
        {"x": pd.array(range(6), "Float64"), "y": [2, 4, 7, 8, 9, 13], "g": [1, 2] * 3}
    )
    weights = data.y[::-1]

    def use(_):
        model = NonlinearModel("y ~ a*x", data, weights=weights, submodels={"a": "0 + C(g)"})
        return model.predict([1, 2], data)

    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(use, range(80)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_libraries_loaded_on_first_use_leave_no_trace():
    code = """
import multiprocessing, threading, warnings, nljack
before = list(warnings.filters)
data = {"x": [1, 2, 3, 4, 5, 6], "y": [3, 5, 6.1, 6.6, 7.2, 7.4], "g": [1, 2] * 3}
res = nljack.NonlinearModel("y ~ a*erf(k*x)", data, submodels={"a": "C(g)"}).fit()
nljack.NonlinearModel("y ~ a", data, submodels={"a": "bs(x, df=3)"})
res.summary(), res.get_prediction(), res.jackknife(d=2, progress=True)
assert warnings.filters == before, warnings.filters
assert threading.active_count() == 1
assert multiprocessing.get_start_method(allow_none=True) is None
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("literal", [r"'a\d'", r"r'a\d'", r"'a\\d'"])
def test_a_backslash_in_a_label_gives_no_warning(literal):
    data = {"y": [1, 2, 5, 6], "g": ["b", "b", r"a\d", r"a\d"]}
    res = NonlinearModel("y ~ a", data, submodels={"a": f"I(g == {literal})"}).fit()
    assert res.params.tolist() == pytest.approx([1.5, 4])


def test_scipy_is_imported_only_through_load():
    nodes = [node for tree in SOURCES for node in ast.walk(tree)]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    assert [module for module in modules if module.startswith("scipy")] == []
