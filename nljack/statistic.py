"""The jackknife of any statistic."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nljack._common import FloatArray, IntArray, Seed, generator, listing, warn
from nljack.engine.solver import Status
from nljack.errors import DataError, InferenceWarning, InputError
from nljack.formula.derived import as_vector, vector_names
from nljack.formula.table import Table
from nljack.formula.values import group_codes
from nljack.outputs.jackknife import JackknifeResults, Replicates
from nljack.outputs.jackknife_fit import announce, check_ddof, check_subsets
from nljack.resampling.jobs import Runner
from nljack.resampling.subsets import MAX_SUBSETS, kept_rows, plan_deletions

__all__ = ["jackknife"]

# Order statistics, and differences of a few of them, take no more values than this.
_FEW_VALUES = 6


def jackknife(
    statistic: Callable[[Any], Any],
    data: Any,
    *,
    d: int = 1,
    groups: Any = None,
    ddof: float = 1,
    max_subsets: int | None = MAX_SUBSETS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> JackknifeResults:
    """Jackknife any statistic by deleting whole rows.

    Parameters
    ----------
    statistic : callable
        Takes data like `data`, and returns a number or a vector. The labels of a Series or
        dict are kept.
    data : array, Series or DataFrame
        Rows are observations. Missing values reach the statistic as they are.
    d, groups, ddof, max_subsets, rng, n_jobs, progress
        As for `NLResults.jackknife`.

    Returns
    -------
    JackknifeResults

    Warns
    -----
    InferenceWarning
        If the replicates show a statistic that is not smooth, such as the median.

    Examples
    --------
    The pseudo-values of a mean are the observations.

    >>> import numpy as np, nljack
    >>> nljack.jackknife(np.mean, [1.0, 2.0, 6.0]).pseudovalues["mean"].tolist()
    [1.0, 2.0, 6.0]
    """
    runner = Runner(n_jobs, progress)
    if not callable(statistic):
        raise InputError(
            "The statistic comes first and must be a function: jackknife(np.mean, data)."
        )
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    data = (
        data.copy()
        if labelled
        else pd.DataFrame(data)
        if isinstance(data, dict)
        else np.array(data)
    )
    if data.ndim == 0:
        raise DataError(
            "data must be an array, Series or DataFrame with a row for each observation."
        )
    units = pd.RangeIndex(len(data)) if isinstance(data, np.ndarray) else data.index
    codes = None
    if groups is not None:
        table = Table(data if isinstance(data, pd.DataFrame) else pd.DataFrame(index=units))
        codes, units = group_codes(table.label_argument(groups, "groups"), units)
    d, most = check_subsets(d, max_subsets)
    deletions = plan_deletions(len(data), d, codes, most, generator(rng))
    ddof = check_ddof(ddof, deletions.units)
    estimate, labels = as_vector(statistic(data.copy()), "The statistic")
    if not np.isfinite(estimate).all():
        raise DataError(
            "The statistic is not finite on the full data. Remove any missing values first."
        )
    names = vector_names(statistic, len(estimate), labels, "statistic")

    step = max(1, min(len(deletions.subsets) // 32, 400_000 // len(data)))
    tasks = [deletions.subsets[k : k + step] for k in range(0, len(deletions.subsets), step)]
    evaluate = partial(_evaluate, statistic, data, deletions.units, codes, len(estimate), labels)
    values = np.concatenate(list(runner.map(evaluate, tasks, "jackknife")))
    status = np.where(np.isfinite(values).all(axis=1), Status.CONVERGED, Status.NOT_FINITE)
    values[status != 0] = np.nan
    notes = _roughness(data, values[status == 0], names) if deletions.single_rows else []
    for note in notes:
        warn(note, InferenceWarning)
    facts = Replicates(
        "exact", names, estimate, values, status, None, None, deletions, units, ddof,
        deletions.units - 1, np.zeros(len(names), dtype=bool), [], notes,
    )  # fmt: skip
    return announce(JackknifeResults(facts))


def _evaluate(
    statistic: Callable[[Any], Any],
    data: Any,
    units: int,
    groups: IntArray | None,
    size: int,
    labels: list[Any] | None,
    subsets: IntArray,
) -> FloatArray:
    values = np.full((len(subsets), size), np.nan)
    for row, kept in zip(values, kept_rows(units, groups, subsets), strict=True):
        try:
            with np.errstate(all="ignore"):
                result = statistic(data.take(np.flatnonzero(kept), axis=0))
        except (ArithmeticError, ValueError):  # undefined on these rows: a failed replicate
            continue
        value, own = as_vector(result, "The statistic")
        if labels and own and own != labels:
            # Sorted counts, say, can change their order or lose a label.
            value = np.array([dict(zip(own, value, strict=True)).get(k, np.nan) for k in labels])
        if len(value) == size:
            row[:] = value
    return values


def _roughness(data: Any, values: FloatArray, names: list[Any]) -> list[str]:
    """Return a note if some replicates take far fewer values than the data do."""
    frame = pd.DataFrame(
        np.reshape(data, (len(data), -1)) if isinstance(data, np.ndarray) else data
    )
    variety = [
        pd.unique(column.astype(str) if column.dtype == object else column).size
        for _, column in frame.items()
    ]
    rough = []
    for name, column in zip(names, values.T, strict=True):
        count = 1 + np.count_nonzero(
            np.diff(np.sort(column)) > 1e-13 * np.abs(column).max(initial=0)
        )
        few = count <= _FEW_VALUES and max(variety) >= min(2 * count, count + 4) + (count > 3)
        # A proportion of a two-valued column also has two replicates, and is smooth.
        explained = (
            count > 1
            and len(column) == len(frame)
            and any(
                kinds == count
                and pd.Series(column).groupby(pd.factorize(frame.iloc[:, k])[0]).std().max()
                <= 1e-13 * np.abs(column).max()
                for k, kinds in enumerate(variety)
            )
        )
        if few and not explained:
            rough.append(name)
    if not rough:
        return []
    return [
        f"The replicates of {listing(rough)} take only a few distinct values, the mark of a "
        "statistic that is not smooth, such as a median or a maximum. For those the delete-one "
        "jackknife is unreliable. Use d of at least the square root of n, or a bootstrap. (A "
        "count or a proportion looks the same, and is safe.)"
    ]
