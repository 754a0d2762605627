"""The one door to statsmodels, whose import would otherwise override the user's warning filters."""

import functools
import importlib
import warnings
from typing import Any


@functools.cache  # Each catch_warnings makes Python forget which warnings it has already shown.
def borrow(module: str, name: str) -> Any:
    """Return `statsmodels.<module>.<name>`, leaving the warning filters as they were."""
    with warnings.catch_warnings():
        # This module installs the filters. Load it now, or a borrowed object may do so later.
        importlib.import_module("statsmodels.tools.sm_exceptions")
        return getattr(importlib.import_module(f"statsmodels.{module}"), name)
