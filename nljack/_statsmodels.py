"""The one door to statsmodels, whose import would otherwise override the user's warning filters."""

from typing import Any

from nljack._common import load


def borrow(module: str, name: str) -> Any:
    """Return `statsmodels.<module>.<name>`, leaving the warning filters as they were."""
    # This module installs the filters. Load it now, or a borrowed object may do so later.
    load("statsmodels.tools.sm_exceptions")
    return getattr(load(f"statsmodels.{module}"), name)
