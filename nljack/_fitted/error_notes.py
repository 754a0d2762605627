"""Plain words on the error model of a fit: its estimates, and whether to believe them."""

import numpy as np

from nljack._binding.error_terms import PHI, ErrorTerms
from nljack._common import listing, rows_phrase
from nljack._fitted.search_notes import Caveat
from nljack._noise.estimate import FittedNoise
from nljack.errors import BoundWarning, ConvergenceWarning

# Errors that take this share of all the rows to forget their past are as good as a random walk.
_LONGEST_MEMORY = 0.5
# A row with less weight than this is named; under normal errors one in 1,000 to 100,000 has.
_SET_ASIDE = 0.3
_WRONG_CURVE = "That often means that the curve is wrong: look at plot_fit() and the residuals."


def method(errors: FittedNoise | None, weighted: bool) -> str:
    """Return the name of the estimator."""
    if errors is None:
        return "Weighted LS" if weighted else "Least Squares"
    if rule := errors.noise.rule:
        return f"Robust {'MM' if rule.scale == 'S' else 'M'} ({rule.kind})"
    if not errors.noise.structure.size:
        return "Generalised LS"
    return f"GLS ({'REML' if errors.noise.reml else 'plug-in ML'})"


def caveats(terms: ErrorTerms, errors: FittedNoise | None) -> list[Caveat]:
    """Return a caveat if a parameter of the errors ran off, or to an edge that spoils the fit."""
    if errors is None or errors.whitened.is_exact:
        return []
    if serial := terms.structure.serial:
        rho = errors.gamma[-1]
        link, (_, most) = abs(rho) ** serial.usual_steps, serial.limits
        if abs(rho) >= most or 1 / (1 - link) > _LONGEST_MEMORY * errors.base.nobs:
            text = (
                f"The correlation {PHI!r} ran to its edge: neighbouring errors are correlated by "
                f"{np.sign(rho) * link:.3f}, so the standard errors mean little. {_WRONG_CURVE}"
            )
            return [Caveat(text, BoundWarning)]
    if not errors.astray:
        return []
    text = (
        f"The estimate of {listing(terms.names)} for the errors did not settle, but ran towards an "
        f"edge, so the weights and standard errors should not be trusted. {_WRONG_CURVE} "
        "Otherwise try a simpler sd."
    )
    return [Caveat(text, ConvergenceWarning)]


def remarks(terms: ErrorTerms, errors: FittedNoise | None) -> list[str]:
    """Return notes on harmless edges, and on rows that a loss has set aside."""
    if errors is None or errors.whitened.is_exact:
        return []
    found = []
    at_zero = (errors.gamma == 0) & terms.structure.on_bounds(errors.gamma)
    if names := [terms.names[j] for j in np.flatnonzero(at_zero)]:
        found.append(
            f"The estimate of {listing(names)} for the errors is at its edge of 0, so the data "
            "show no need for it; unless the curve is wrong."
        )
    if len(far := np.flatnonzero(errors.weights < _SET_ASIDE)):
        found.append(
            f"The loss gives a weight under {_SET_ASIDE} to {rows_phrase(terms.index[far])}. "
            "See robust_weights."
        )
    return found
