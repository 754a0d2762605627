"""Turn what users pass by parameter name, or row by row, into arrays."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nljack._binding.groups import group_codes as group_codes
from nljack._binding.specification import Specification
from nljack._binding.table import Table
from nljack._common import (
    BoolArray,
    FloatArray,
    IntArray,
    check_number,
    in_turn,
    listing,
    rows_phrase,
    suggestion,
)
from nljack.errors import InputError


def is_named(values: object) -> bool:
    """Whether `values` is keyed by name; a Series with a default index is a sequence."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and any(isinstance(key, str) for key in values.index)
    )


def vector(values: Any, names: Sequence[str], argument: str) -> FloatArray:
    """Return one finite number for each of `names`, from a dict, Series or sequence."""
    if is_named(values):
        if absent := [name for name in names if name not in values]:
            raise InputError(f"{argument} has no value for {listing(absent)}.")
        values = [values[name] for name in names]
    elif isinstance(values, numbers.Real):
        values = [values]
    if not hasattr(values, "__len__") or isinstance(values, str | set) or len(values) != len(names):
        raise InputError(
            f"{argument} needs {len(names)} value(s), for {listing(names, 12)}. "
            "Pass a dict by name, or a sequence in that order."
        )
    return np.array(
        [check_number(f"{argument}[{n!r}]", v) for n, v in zip(names, values, strict=True)]
    )


def coefficients(
    spec: Specification, values: Any, argument: str, partial: bool = False
) -> FloatArray:
    """Return the model's coefficients; with `partial`, NaN for those not given.

    A value for a parameter that has a sub-model gives that value to every row.
    """
    if partial and values is None:
        return np.full(len(spec.labels), np.nan)
    if not is_named(values):
        return vector(values, spec.labels, argument)
    found: dict[str, float] = {}
    for name, value in values.items():
        number = check_number(f"{argument}[{name!r}]", value)
        if name in spec.designs:
            j = spec.parameters.index(name)
            spread = spec.mean.level(j, np.array([number]))[0]
            found = dict(zip(spec.labels[spec.mean.slices[j]], spread, strict=True)) | found
        else:
            spec.check_name(name, argument, spec.labels)
            found[name] = number
    if partial:
        return np.array([found.get(label, np.nan) for label in spec.labels])
    return vector(found, spec.labels, argument)


def bounds(spec: Specification) -> tuple[FloatArray, FloatArray]:
    """Return the lower and the upper bound of each coefficient."""
    lower, upper = np.full(len(spec.labels), -np.inf), np.full(len(spec.labels), np.inf)
    # Whole sub-models first, so that a bound on one coefficient overrides its parameter's.
    for name in sorted(spec.bounds, key=lambda name: name not in spec.designs):
        low, high = spec.bounds[name] = _limits(name, spec.bounds[name])
        where: slice | int
        if name in spec.designs:
            j = spec.parameters.index(name)
            where, design = spec.mean.slices[j], spec.mean.links[j].design
            if not (np.isin(design, (0, 1)).all() and (design.sum(axis=1) <= 1).all()):
                raise InputError(
                    f"A bound on {name!r} needs a sub-model with one coefficient for each group, "
                    "such as '0 + C(group)'. Otherwise bound its coefficients: "
                    f"{listing(spec.labels[where])}."
                )
        else:
            spec.check_name(name, "bounds", spec.labels)
            where = spec.labels.index(name)
        lower[where], upper[where] = low, high
    return lower, upper


def check_within(
    spec: Specification, theta: FloatArray, lower: FloatArray, upper: FloatArray, argument: str
) -> None:
    """Refuse values that lie outside their bounds."""
    for j in np.flatnonzero((theta < lower) | (theta > upper)):
        raise InputError(
            f"{argument} gives {spec.labels[j]!r} the value {theta[j]:g}, outside its bounds of "
            f"{lower[j]:g} to {upper[j]:g}. Change one or the other."
        )


def _limits(name: str, pair: object) -> tuple[float, float]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise InputError(f"bounds[{name!r}] must be a pair such as (0, None), not {pair!r}.")
    low = -np.inf if ends[0] is None else float(ends[0])
    high = np.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise InputError(
            f"bounds[{name!r}] is {pair!r}, but the lower bound must be below the upper one. "
            "To hold a parameter at one value, use fixed=."
        )
    return low, high


def positions(chosen: Any, names: Sequence[str], argument: str = "params") -> IntArray:
    """Return where one name, or each of several, lies in `names`; None chooses all."""
    if chosen is None:
        return np.arange(len(names))
    chosen = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    # As in statsmodels, a parameter may be given by its position.
    by_position: dict[object, str] = dict(enumerate(names))
    chosen = [by_position.get(k, k) if isinstance(k, numbers.Integral) else k for k in chosen]
    for name in chosen:
        if name not in names:
            raise InputError(
                f"{argument} names {name!r}, which is not known.{suggestion(name, names)} "
                f"Choose from {listing(names, 12)}."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{argument} must name at least one of {listing(names, 12)}, each once.")
    return np.array([list(names).index(name) for name in chosen])


@in_turn
def _rows_of(spec: Specification, values: object) -> tuple[Table, BoolArray | slice]:
    """Return the table to read a per-row argument against, and the part of it that is in use."""
    if isinstance(values, str) or spec.kept.all():
        return spec.table, spec.kept
    if isinstance(values, pd.Series):
        on_all_rows = values.index.equals(spec.table.index)
    else:
        on_all_rows = not hasattr(values, "__len__") or len(values) != len(spec.index)
    if on_all_rows:
        return spec.table, spec.kept
    return Table.of_rows(spec.index, spec.table.labelled), slice(None)


def row_numbers(spec: Specification, values: object, argument: str) -> FloatArray:
    """Return a number for each row in use, from a column, Series or array."""
    table, used = _rows_of(spec, values)
    found: FloatArray = table.numeric_argument(values, argument)[used]
    return found


def row_sigmas(spec: Specification, sigma: object) -> FloatArray:
    """Return a standard deviation for each row in use, from a number, column, Series or array."""
    if isinstance(sigma, numbers.Real):
        values = np.full(len(spec.index), float(sigma))
    else:
        values = row_numbers(spec, sigma, "sigma")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        where = "" if bad.all() else f" in {rows_phrase(spec.index[bad])}"
        raise InputError(
            f"sigma is a standard deviation: it must be finite and not negative{where}."
        )
    return values


def row_labels(spec: Specification, groups: object) -> pd.Series:
    """Return the group of each row in use, from a column, Series or array; some may be missing."""
    table, used = _rows_of(spec, groups)
    return table.label_argument(groups, "groups")[used]
