"""NIST's 27 certified problems, from both of their starts and from none."""

import pytest
from nist_problems import FOLDER, PATHS, digits, read

pytestmark = pytest.mark.skipif(not FOLDER, reason="NLJACK_NIST_DIR is not set")
problems = pytest.mark.parametrize("path", PATHS, ids=[path.stem for path in PATHS])


def test_all_problems_are_there():
    assert len(PATHS) == 27


@problems
@pytest.mark.parametrize("start", ["start1", "start2"])
def test_certified_digits(path, start):
    problem = read(path)
    res = problem.model.fit(problem.table[start])
    assert problem.is_reached_by(res)
    assert digits(res.params, problem.table["value"]) >= 8
    # Lanczos1's residuals are near 1e-13, so double precision holds only 2 or 3 digits of them.
    assert digits(res.bse, problem.table["se"]) >= (2 if path.stem == "Lanczos1" else 6)


@problems
@pytest.mark.parametrize(
    "rng", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 5))]
)
def test_no_start(path, rng):
    problem = read(path)
    assert problem.is_reached_by(problem.model.fit(rng=rng))
