import sys

import pytest


@pytest.fixture(autouse=True)
def _no_figures_left_over():
    """Whichever test ran before, in whatever order, none of its figures is still open."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
