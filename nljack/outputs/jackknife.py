"""The results of a jackknife, of a fit or of any statistic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nljack._common import BoolArray, FloatArray, IntArray, check_alpha, check_choice, check_number
from nljack.errors import FitError, InputError
from nljack.formula.values import positions
from nljack.inference.covariance import Estimate
from nljack.outputs import context as ctx
from nljack.outputs.region import ConfidenceRegion, Ellipsoid
from nljack.report import plots
from nljack.report.notes import failure_note
from nljack.resampling import pseudovalues as pseudo
from nljack.resampling import robust
from nljack.resampling.subsets import Deletions, count_subsets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OUTLIER_SCORE = 3.29  # one normal value in a thousand lies further out


@dataclass(frozen=True, eq=False)
class Replicates:
    """The facts from which a `JackknifeResults` derives everything."""

    kind: str
    names: Sequence[Any]
    estimate: FloatArray
    values: FloatArray  # (N, m); a row of NaN where the replicate failed
    status: IntArray
    ssr: FloatArray | None
    remaining: FloatArray | None  # 1 - leverage, for the weighted kinds
    deletions: Deletions
    units: pd.Index  # labels of the rows, or of the groups
    ddof: float
    df: float
    unknown: BoolArray  # quantities for which the replicates say nothing
    heading: Sequence[tuple[str, str]]
    notes: Sequence[str]


class JackknifeResults:
    """Deleted estimates, their pseudo-values, and the inference that follows from them.

    Get one from `NLResults.jackknife` or `nljack.jackknife`.
    """

    def __init__(self, replicates: Replicates, late_notes: Any = list) -> None:
        self._facts, self._late_notes = replicates, late_notes

    def __reduce__(self) -> tuple[Any, ...]:
        notes = self._late_notes()
        return JackknifeResults, (self._facts, notes.copy)

    def __repr__(self) -> str:
        facts, failed = self._facts, np.count_nonzero(self._facts.status)
        return (
            f"<JackknifeResults: {facts.kind}, {len(facts.values):,} replicates"
            f"{f', {failed:,} failed' if failed else ''}; "
            f"{ctx.brief(facts.names, self._estimate.value, self._estimate.bse)}>"
        )

    @cached_property
    def _pseudovalues(self) -> FloatArray:
        facts = self._facts
        ratio = facts.deletions.units / facts.deletions.d
        values = pseudo.pseudovalues(
            facts.kind, facts.estimate, facts.values, ratio, facts.remaining
        )
        return np.where(facts.unknown, np.nan, values)

    @cached_property
    def _estimate(self) -> Estimate:
        facts, deletions = self._facts, self._facts.deletions
        return pseudo.summarise(
            self._pseudovalues, deletions.units, deletions.d, facts.ddof, facts.df
        )

    @cached_property
    def _index(self) -> pd.Index:
        deletions, units = self._facts.deletions, self._facts.units
        if deletions.d == 1:
            return units
        codes, levels = pd.factorize(units.to_flat_index(), use_na_sentinel=False)
        return pd.MultiIndex(
            [levels] * deletions.d, codes[deletions.subsets.T], verify_integrity=False
        )

    @property
    def _failure_notes(self) -> list[str]:
        status = self._facts.status
        return [failure_note("deletions", self._index, status)] if status.any() else []

    def _centred(self, center: str, use_t: bool) -> Estimate:
        estimate = self._estimate if use_t else self._estimate._replace(df=np.inf)
        if check_choice("center", center, pseudo.CENTERS) == "estimate":
            return estimate._replace(value=self._facts.estimate)
        return estimate

    def _series(self, values: FloatArray) -> pd.Series:
        return ctx.by_name(values, self._facts.names)

    @property
    def kind(self) -> str:
        """The kind of jackknife."""
        return self._facts.kind

    @property
    def estimate(self) -> pd.Series:
        """The estimate from all the data."""
        return self._series(self._facts.estimate)

    @property
    def params(self) -> pd.Series:
        """The bias-corrected estimate: the mean of the pseudo-values."""
        return self._series(self._estimate.value)

    @property
    def bias(self) -> pd.Series:
        """The estimated bias, `estimate - params`."""
        return self._series(self._facts.estimate - self._estimate.value)

    @property
    def bse(self) -> pd.Series:
        """The jackknife standard errors."""
        return self._series(self._estimate.bse)

    @property
    def pseudovalues(self) -> pd.DataFrame:
        """The pseudo-values, labelled by what was left out."""
        return ctx.table(self._pseudovalues, self._index, self._facts.names)

    @property
    def replicates(self) -> pd.DataFrame:
        """The deleted estimates, labelled by what was left out; NaN where one failed."""
        return ctx.table(self._facts.values, self._index, self._facts.names)

    @property
    def replicate_ssr(self) -> pd.Series:
        """Each deleted fit's sum of squares over its own rows.

        It falls as more rows are deleted only because it sums fewer residuals. For the one-step
        kinds it is the value that the step predicts.
        """
        if self._facts.ssr is None:
            raise InputError("Only the jackknife of a fit has sums of squares. Use .replicates.")
        return pd.Series(self._facts.ssr, index=self._index.copy(), copy=True)

    @property
    def failed(self) -> pd.Index:
        """The labels of the deletions that gave no estimate."""
        return self._index[self._facts.status != 0]

    def cov_params(self) -> pd.DataFrame:
        """Return the jackknife covariance matrix."""
        return ctx.table(self._estimate.cov, self._facts.names, self._facts.names)

    def conf_int(
        self, alpha: float = 0.05, center: str = "jackknife", use_t: bool = True
    ) -> pd.DataFrame:
        """Return intervals of so many jackknife standard errors.

        Parameters
        ----------
        alpha : float
        center : {"jackknife", "estimate"}
            Centre on the bias-corrected estimate, or on the estimate from all the data.
        use_t : bool
            Use Student's t, on n - p degrees of freedom for a fit, n - 1 for a statistic and
            G - 1 for G groups. Otherwise use the normal.

        Returns
        -------
        DataFrame with columns 0 and 1
        """
        limits = self._centred(center, use_t).interval(check_alpha(alpha))
        return ctx.interval_table(limits, self._facts.names)

    def conf_region(
        self,
        alpha: float = 0.05,
        params: Any = None,
        *,
        center: str = "jackknife",
        use_t: bool = True,
    ) -> ConfidenceRegion:
        """Return the ellipsoid for `params`, by default all. Other arguments as for `conf_int`."""
        label = f"{self.kind} jackknife"
        region = Ellipsoid(label, alpha, self._facts.names, params, self._centred(center, use_t))
        if len(region.param_names) >= np.count_nonzero(self._facts.status == 0):
            raise FitError(
                "A joint region needs more replicates than parameters. Choose fewer with params=."
            )
        return region

    def _by_column(self, function: Any) -> list[Any]:
        """Apply `function` to the usable pseudo-values of each quantity that has any."""
        usable = self._pseudovalues[self._facts.status == 0]
        return [None if np.isnan(v).any() or len(v) < 2 else function(v) for v in usable.T]

    def _spread_back(self, columns: list[Any], blank: Any) -> pd.DataFrame:
        values = np.full(self._pseudovalues.shape, blank)
        for j, column in enumerate(columns):
            values[self._facts.status == 0, j] = blank if column is None else column
        return ctx.table(values, self._index, self._facts.names)

    def _scores(self) -> pd.DataFrame:
        return self._spread_back(self._by_column(robust.robust_scores), np.nan)

    def outliers(self, threshold: float = _OUTLIER_SCORE) -> pd.DataFrame:
        """Return the deletions whose pseudo-values stand out, most extreme first.

        Parameters
        ----------
        threshold : float
            How far from the median counts, in robust standard deviations (1.48 MAD).

        Returns
        -------
        DataFrame
            Those distances, signed, for each deletion that passes the threshold in any column.
        """
        scores = self._scores()
        worst = np.nan_to_num(np.abs(scores.to_numpy())).max(axis=1)
        order = np.argsort(-worst, kind="stable")
        return scores.iloc[order[worst[order] > check_number("threshold", threshold)]]

    def robust(
        self, method: str = "trimmed", trim: float | None = None, *, tuning: float | None = None
    ) -> "RobustEstimate":
        """Return a robust mean of the pseudo-values, with standard errors (Hinkley, 1977).

        Parameters
        ----------
        method : {"trimmed", "huber"}
        trim : float, default 0.1
            For "trimmed": the fraction cut from each end, rounded down to whole values.
        tuning : float, default 1.345
            For "huber": where weights start to fall, in robust standard deviations.

        Returns
        -------
        RobustEstimate
        """
        trimming = check_choice("method", method, ("trimmed", "huber")) == "trimmed"
        if (tuning if trimming else trim) is not None:
            raise InputError("trim= goes with method='trimmed', and tuning= with method='huber'.")
        if self._facts.deletions.d > 1:
            raise InputError("Robust estimates need pseudo-values that do not overlap. Use d=1.")
        if trimming:
            count = np.count_nonzero(self._facts.status == 0)
            share = check_number("trim", 0.1 if trim is None else trim)
            cut = math.floor(share * count + 1e-9)
            if share < 0 or share >= 0.5 or count - 2 * cut < 2:
                raise InputError(
                    f"trim={share:g} is the fraction cut from each end. It must be at least 0, "
                    f"below 0.5, and leave two of the {count} pseudo-values."
                )
            found = self._by_column(lambda v: robust.trimmed(v, cut))
        else:
            bend = check_number("tuning", 1.345 if tuning is None else tuning)
            if bend <= 0:
                raise InputError(f"tuning must be above 0, not {bend:g}. The usual value is 1.345.")
            found = self._by_column(lambda v: robust.huber(v, bend))
        params, bse = np.array([(np.nan, np.nan) if f is None else f[:2] for f in found]).T
        reduced = self._spread_back([f and f.reduced for f in found], False)
        return RobustEstimate(method, self._series(params), self._series(bse), reduced)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimate, bias, corrected estimate, standard error and interval."""
        estimate, limits = self._estimate, self._estimate.interval(check_alpha(alpha))
        columns = [self._facts.estimate, self.bias, estimate.value, estimate.bse, *limits.T]
        names = ["estimate", "bias", "jackknife", "std err", "ci_lower", "ci_upper"]
        return ctx.table(np.column_stack(columns), self._facts.names, names)

    def summary(self, alpha: float = 0.05) -> Any:
        """Return a statsmodels Summary, ending in notes on anything that undermines it."""
        facts, deletions = self._facts, self._facts.deletions
        frame = self.summary_frame(alpha)
        frame = frame.iloc[:, :4].assign(**ctx.limit_columns(frame.to_numpy()[:, 4:], alpha))
        unit = "row" if deletions.groups is None else "group"
        lines = [
            ("Kind", facts.kind),
            ("Deleted", f"{deletions.d} {unit}{'s' * (deletions.d > 1)} of {deletions.units:,}"),
            ("Subsets", "random sample" if deletions.sampled else "all"),
            ("No. Replicates", len(facts.values)),
            ("No. Failed", int(np.count_nonzero(facts.status))),
            ("Df", int(facts.df)),
        ]
        notes = [*facts.notes, *self._failure_notes, *self._late_notes()]
        if deletions.sampled:
            total, count = count_subsets(deletions.units, deletions.d), len(facts.values)
            among = "" if total == np.inf else f"{total:,.0f} "
            blur = np.sqrt((deletions.units / deletions.d - 1) / count * (1 - count / total))
            notes.append(
                f"These are a random sample of {count:,} of the {among}"
                f"possible subsets. That blurs the bias by about {blur:.2g} standard errors; "
                "raise max_subsets to reduce it."
            )
        return ctx.summary("Jackknife Results", facts.heading, lines, [frame], notes)

    def plot(
        self,
        other: "JackknifeResults | None" = None,
        *,
        params: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a normal plot of the pseudo-values, or those of `other` against these.

        Parameters
        ----------
        other : JackknifeResults, optional
            Another kind of jackknife of the same fit.
        params : str or list of str, optional
            Which panels to draw; by default one for each parameter.
        ax : matplotlib Axes, optional
            For a single panel.

        Returns
        -------
        matplotlib Figure
            The extreme rows are labelled.
        """
        which = positions(params, self._facts.names)
        mine, extreme = (
            self.pseudovalues.iloc[:, which],
            self._scores().iloc[:, which].abs() > _OUTLIER_SCORE,
        )
        if other is None:
            return plots.plot_pseudovalues(mine, extreme, self.kind, ax)
        same = isinstance(other, JackknifeResults) and other._index.equals(self._index)
        if not same or list(other._facts.names) != list(self._facts.names):
            raise InputError(
                "other must be a jackknife of the same rows and parameters, such as "
                "res.jackknife('linear'). Pass an Axes as ax=."
            )
        theirs = other.pseudovalues.iloc[:, which]
        return plots.plot_pseudovalue_pairs(mine, theirs, extreme, self.kind, other.kind, ax)


@dataclass(frozen=True, eq=False)
class RobustEstimate:
    """A robust mean of pseudo-values, as returned by `JackknifeResults.robust`.

    Attributes
    ----------
    method : str
    params, bse : Series
    downweighted : DataFrame of bool
        Which pseudo-values were trimmed, or given less than full weight.
    """

    method: str
    params: pd.Series
    bse: pd.Series
    downweighted: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"<RobustEstimate: {self.method}; "
            f"{ctx.brief(self.params.index, self.params, self.bse)}>"
        )
