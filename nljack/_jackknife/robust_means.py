"""Robust location estimates from pseudo-values, one column at a time (Hinkley, 1977)."""

from typing import NamedTuple

import numpy as np

from nljack._common import EPS, BoolArray, FloatArray, load

_MAD_TO_SD = 1.482602218505602


class Location(NamedTuple):
    """An estimate, its standard error, and which values were trimmed or down-weighted."""

    value: float
    se: float
    reduced: BoolArray


def robust_scale(values: FloatArray) -> float:
    """Return the scaled median absolute deviation; 0 if the values differ only by rounding."""
    centre, n = np.median(values), len(values)
    deviations = np.abs(values - centre)
    # A pseudo-value carries n times the rounding of the estimate, and the solver's error.
    noise = 16 * n * EPS * (abs(centre) + deviations.mean()) + 1e-9 * deviations.mean()
    apart = deviations[deviations > noise]
    if 2 * len(apart) > n:
        return float(_MAD_TO_SD * np.median(deviations))
    # Most rows do not move this quantity, as when it belongs to one group. The others give the
    # scale, unless they are too few to tell an outlier among them.
    if len(apart) > 2:
        return float(_MAD_TO_SD * np.median(apart))
    return float(np.sqrt(np.pi / 2) * apart.sum() / n)


def robust_scores(values: FloatArray) -> FloatArray:
    """Return the distance of each value from the median, in robust standard deviations."""
    return np.asarray((values - np.median(values)) / (robust_scale(values) or np.inf))


def trimmed(values: FloatArray, cut: int) -> Location:
    """Drop `cut` values from each end. The standard error is Tukey and McLaughlin's (1963)."""
    order = np.argsort(values, kind="stable")
    kept = values[order[cut : len(values) - cut]]
    reduced = np.ones(len(values), dtype=bool)
    reduced[order[cut : len(values) - cut]] = False
    winsorized = np.clip(values, kept[0], kept[-1])
    se = winsorized.std() * np.sqrt(len(values) / (len(kept) * (len(kept) - 1)))
    return Location(float(kept.mean()), float(se), reduced)


def huber(values: FloatArray, tuning: float) -> Location:
    """Return Huber's estimate, with the scale fixed at the median absolute deviation."""
    brentq = load("scipy.optimize").brentq
    scores, n = robust_scores(values), len(values)
    if not scores.any():
        return Location(float(np.median(values)), 0.0, np.zeros(n, dtype=bool))
    shift = brentq(lambda m: np.clip(scores - m, -tuning, tuning).sum(), scores.min(), scores.max())
    psi = np.clip(scores - shift, -tuning, tuning)
    reduced, scale = np.abs(scores - shift) > tuning, robust_scale(values)
    se = scale * np.sqrt(psi @ psi / (n * (n - 1))) / ((~reduced).mean() or np.nan)
    return Location(float(np.median(values) + scale * shift), float(se), reduced)
