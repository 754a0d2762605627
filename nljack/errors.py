"""The errors and warnings that nljack raises."""

__all__ = [
    "BoundWarning",
    "ConvergenceWarning",
    "DataError",
    "FitError",
    "FormulaError",
    "IdentifiabilityWarning",
    "InferenceWarning",
    "InputError",
    "MissingDependencyError",
    "NLJackError",
    "NLJackWarning",
    "RefitWarning",
    "StorageError",
]


class NLJackError(Exception):
    """Base of every error that nljack raises."""


class InputError(NLJackError, ValueError):
    """An argument cannot be used. The message says what to pass instead."""


class FormulaError(InputError):
    """A formula, sub-model or expression cannot be read. The message points into it."""


class DataError(InputError):
    """The data cannot be used. The message names the column or the rows."""


class StorageError(InputError):
    """A result cannot be saved, or a file is not a result that this version can open."""


class FitError(NLJackError):
    """The input is valid, but the computation has no answer for this fit."""


class MissingDependencyError(NLJackError, ImportError):
    """An optional package is needed. The message names the extra to install."""


class NLJackWarning(UserWarning):
    """Base of every warning that nljack gives."""


class ConvergenceWarning(NLJackWarning):
    """The fit did not end at a verified minimum."""


class IdentifiabilityWarning(NLJackWarning):
    """The data do not determine some of the parameters."""


class BoundWarning(NLJackWarning):
    """An estimate lies on one of its bounds."""


class RefitWarning(NLJackWarning):
    """Some refits of a jackknife, bootstrap or simulation failed."""


class InferenceWarning(NLJackWarning):
    """A result was computed, but an assumption behind it does not hold."""
