import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nljack import datasets
from nljack.errors import InputError

ROOT = Path(__file__).parents[2]
PUBLISHED = json.loads((ROOT / "tests/reference/published.json").read_text(encoding="utf-8"))
SHAPES = {
    "duncan": (24, 2),
    "patients": (15, 2),
    "tetracycline": (9, 2),
    "miller": (10, 2),
    "enlarger": (56, 2),
    "patch": (8, 4),
    "law": (15, 2),
}


def test_every_file_is_listed():
    assert datasets.names() == list(SHAPES)
    assert {path.stem for path in (ROOT / "datasets").glob("*.csv")} == set(SHAPES)


@pytest.mark.parametrize("name", SHAPES)
def test_dataset_is_complete(name):
    ds = datasets.load(name)
    assert (ds.name, ds.data.shape) == (name, SHAPES[name])
    assert np.isfinite(ds.data.to_numpy(float)).all()
    assert (ds.formula is None) == (name in ("patch", "law"))
    assert "Units:" in ds.description
    assert "Misprints:" in ds.description
    assert ds.source
    assert len(repr(ds)) < 80


def test_statistics_match_efron_and_tibshirani():
    law, patch = datasets.load("law").data, datasets.load("patch").data.mean()
    assert_allclose(law.LSAT.corr(law.GPA), 0.776, atol=5e-4)
    ratio = (patch.newpatch - patch.oldpatch) / (patch.oldpatch - patch.placebo)
    assert_allclose(ratio, -0.0713, atol=5e-5)


def test_duncan_keeps_its_misprint_and_says_so():
    ds = datasets.load("duncan")
    assert ds.data.y[8] == 0.36962
    assert "0.36989" in ds.description
    for value in PUBLISHED["fox1978"]["section4"]["theta"]["printed"]:
        assert str(value) in ds.description


def test_edits_do_not_reach_the_next_load():
    ds = datasets.load("miller")
    ds.data.loc[0, "y"] = -1.0
    assert datasets.load("miller").data.y[0] == 0.91
    with pytest.raises(dataclasses.FrozenInstanceError):
        ds.formula = "y ~ b*x"


@pytest.mark.parametrize("name", ["Duncan", "../datasets/duncan", None, ["duncan"]])
def test_unknown_name_lists_the_choices(name):
    with pytest.raises(InputError, match="Use 'duncan', 'patients'"):
        datasets.load(name)
