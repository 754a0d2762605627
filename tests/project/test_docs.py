"""Every Python example in the manual runs, and prints what the manual says."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import nljack

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


# Among 100,000 refits of Fox's model, one or two fail, depending on rounding.
@pytest.mark.filterwarnings("ignore:Some fits failed")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::distributed")  # Dask's own
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples/data", tmp_path / "docs/examples/data")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    names, report = {"__name__": "__main__"}, []
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("pycon", "sh", "text"), "Python examples are written as sessions."
        if language == "pycon":
            # In a page, a blank line of output is simply blank.
            code = re.sub(r"\n\n(?!>>>)", "\n<BLANKLINE>\n", code)
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            runner.run(test, out=report.append, clear_globs=False)
            names = test.globs
    plt.close("all")
    assert not report, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"`[^`]*`", "", prose))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_public_member():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    ds = nljack.datasets.load("duncan")
    res = nljack.NonlinearModel(ds.formula, ds.data).fit()
    returned = [
        *(ds, res, res.model, res.jackknife(), res.jackknife().robust(), res.conf_region()),
        *(res.bootstrap(n_resamples=9), res.delta_method("theta1"), res.get_influence()),
        *(res.nonlinearity(), res.design_moments()),
    ]
    names = {*nljack.__all__, *(n for o in returned for n in dir(o) if not n.startswith("_"))}
    methods = [getattr(type(o), name, None) for o in returned for name in names]
    for method in [nljack.NonlinearModel, nljack.jackknife, *filter(inspect.isfunction, methods)]:
        names |= set(inspect.signature(method).parameters) - {"self"}
    assert sorted(name for name in names if not re.search(rf"\b{name}\b", reference)) == []
