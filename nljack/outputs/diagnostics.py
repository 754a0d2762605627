"""Labelled diagnostics: influence, nonlinearity, and the moments that a design implies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nljack._common import FloatArray
from nljack.diagnostics import deletion, leverage, moments
from nljack.formula.values import row_sigmas
from nljack.inference.distributions import joint_pvalue
from nljack.outputs.context import Context
from nljack.report import frames
from nljack.report.wald_notes import critical_curvature, nonlinearity_notes


class Influence:
    """How much each row drives the fit, as returned by `NLResults.get_influence`.

    The attributes are arrays, named as in statsmodels. Deletion measures take one Gauss-Newton
    step, which is exact for a linear formula; `NLResults.jackknife` has the true deletions.

    Examples
    --------
    >>> from nljack import NonlinearModel, datasets
    >>> res = NonlinearModel("y ~ a*exp(-k*x)", datasets.load("patients").data).fit()
    >>> res.get_influence().summary_frame()["cooks_d"].head(3).round(2).tolist()
    [0.0, 0.21, 0.01]
    """

    def __init__(self, context: Context) -> None:
        self._context, self._solution = context, context.solution
        self._measures = deletion.measures(context.solution)

    def __repr__(self) -> str:
        cooks = np.nan_to_num(self._measures.cooks)
        row = self._context.spec.index[[cooks.argmax()]].tolist()[0]
        return (
            f"<Influence of {len(cooks):,} rows; largest Cook's distance {cooks.max():.3g}, at "
            f"{row!r}>"
        )

    @property
    def hat_matrix_diag(self) -> FloatArray:
        """Tangent-plane leverage."""
        return leverage.leverage(self._solution, "tangent")

    @property
    def jacobian_leverage(self) -> FloatArray:
        """Jacobian leverage; above 1 it is superleverage."""
        return leverage.leverage(self._solution, "jacobian")

    @property
    def dfbeta(self) -> FloatArray:
        """The estimate, less the estimate without each row."""
        return self._measures.dfbeta.copy()

    @property
    def dfbetas(self) -> FloatArray:
        """`dfbeta` in standard errors."""
        return self._measures.dfbetas.copy()

    @property
    def resid_studentized_internal(self) -> FloatArray:
        """Residuals in units of their standard deviations."""
        return self._measures.internal.copy()

    @property
    def resid_studentized_external(self) -> FloatArray:
        """The same, with the error variance estimated without the row."""
        return self._measures.external.copy()

    @property
    def cooks_distance(self) -> tuple[FloatArray, FloatArray]:
        """Cook's distances, and their tail areas in the F distribution."""
        cooks, rank = self._measures.cooks, self._solution.rank
        return cooks.copy(), joint_pvalue(cooks * rank, rank, self._solution.df_resid)

    @property
    def dffits(self) -> tuple[FloatArray, float]:
        """The scaled change in each row's own fitted value, and the usual threshold."""
        return self._measures.dffits.copy(), 2 * np.sqrt(
            self._solution.rank / self._solution.problem.nobs
        )

    @property
    def influence_score(self) -> FloatArray:
        """Hinkley's (1977) c: n times leverage times the squared weighted residual."""
        return self._measures.score.copy()

    def summary_frame(self) -> pd.DataFrame:
        """Return statsmodels' columns, then `jacobian_leverage` and `superleverage`.

        Examples
        --------
        >>> from nljack import NonlinearModel, datasets
        >>> res = NonlinearModel("y ~ a*exp(-k*x)", datasets.load("patients").data).fit()
        >>> res.get_influence().summary_frame()["hat_diag"].head(2).round(2).tolist()
        [0.4, 0.24]
        """
        found, spec, jacobian = self._measures, self._context.spec, self.jacobian_leverage
        columns = {
            f"dfb_{name}": column for name, column in zip(spec.labels, found.dfbetas.T, strict=True)
        }
        columns |= {
            "cooks_d": found.cooks,
            "standard_resid": found.internal,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": found.dffits_internal,
            "student_resid": found.external,
            "dffits": found.dffits,
            "jacobian_leverage": jacobian,
            "superleverage": jacobian > 1 + 1e-8,
        }
        return pd.DataFrame(columns, index=spec.index.copy(), copy=True)


class Nonlinearity:
    """How far the model is from linear near the estimate, as returned by `NLResults.nonlinearity`.

    Curvatures are those of Bates and Watts (1980). They are small when well below
    `critical_value`; 0.3 times it is the usual limit.

    Examples
    --------
    >>> from nljack import NonlinearModel, datasets
    >>> res = NonlinearModel("y ~ a*exp(-k*x)", datasets.load("patients").data).fit()
    >>> res.nonlinearity()
    <Nonlinearity: RMS curvature 0.0245 intrinsic, 0.0409 parameter effects; critical value 0.513>
    """

    def __init__(self, context: Context, alpha: float) -> None:
        self._context, self._curvature, self._alpha = context, context.curvature, alpha

    def __repr__(self) -> str:
        return (
            f"<Nonlinearity: RMS curvature {self.rms_intrinsic:.3g} intrinsic, "
            f"{self.rms_parameter_effects:.3g} parameter effects; critical value "
            f"{self.critical_value:.3g}>"
        )

    def _by_parameter(self, values: FloatArray) -> pd.Series:
        return self._context.by_parameter(np.where(self._context.solution.regular, values, np.nan))

    @property
    def rms_intrinsic(self) -> float:
        """Root-mean-square curvature of the model itself, which no reparametrisation changes."""
        return self._curvature.rms_intrinsic

    @property
    def rms_parameter_effects(self) -> float:
        """Root-mean-square curvature that comes from the choice of parameters."""
        return self._curvature.rms_parameter_effects

    @property
    def max_intrinsic(self) -> float:
        """The largest intrinsic curvature in any direction."""
        return self._curvature.max_intrinsic

    @property
    def max_parameter_effects(self) -> float:
        """The largest parameter-effects curvature in any direction."""
        return self._curvature.max_parameter_effects

    @property
    def critical_value(self) -> float:
        """1/sqrt(F), the curvature of a circle the size of the confidence region."""
        return critical_curvature(
            self._context.solution.rank, self._context.solution.df_resid, self._alpha
        )

    @property
    def bias(self) -> pd.Series:
        """Box's (1971) approximate bias of each estimate."""
        return self._by_parameter(self._curvature.bias)

    @property
    def skewness(self) -> pd.Series:
        """Hougaard's (1985) skewness: negligible below 0.1, evident above 0.25, strong above 1."""
        return self._by_parameter(self._curvature.skewness)

    def summary(self) -> Any:
        """Return a statsmodels Summary.

        Examples
        --------
        >>> from nljack import NonlinearModel, datasets
        >>> res = NonlinearModel("y ~ a*exp(-k*x)", datasets.load("patients").data).fit()
        >>> "RMS Intrinsic" in res.nonlinearity().summary().as_text()
        True
        """
        context = self._context
        facts = [
            ("RMS Intrinsic", self.rms_intrinsic),
            ("Max Intrinsic", self.max_intrinsic),
            ("Critical Value", self.critical_value),
            ("RMS Parameter Effects", self.rms_parameter_effects),
            ("Max Parameter Effects", self.max_parameter_effects),
        ]
        frame = pd.DataFrame(
            {
                "coef": context.by_parameter(context.solution.theta),
                "bias": self.bias,
                "skewness": self.skewness,
            }
        )
        notes = [c.text for c in context.caveats] + nonlinearity_notes(
            self._curvature, context.spec.labels, context.recipe
        )
        return frames.summary("Measures of Nonlinearity", context.heading, facts, [frame], notes)


@dataclass(frozen=True, eq=False)
class DesignMoments:
    """What a design does to each variance estimate, as returned by `NLResults.design_moments`.

    Attributes
    ----------
    cov_estimate : DataFrame
        The true covariance of the estimate.
    cov_jackknife : DataFrame
        The true covariance of the exact jackknife's bias-corrected estimate.
    expected_usual, expected_balanced, expected_weighted : DataFrame
        The expectations of the default covariance, and of the exact and weighted jackknives'.
    """

    cov_estimate: pd.DataFrame
    cov_jackknife: pd.DataFrame
    expected_usual: pd.DataFrame
    expected_balanced: pd.DataFrame
    expected_weighted: pd.DataFrame

    def __repr__(self) -> str:
        return f"<DesignMoments: expected over true variance>\n{self.summary_frame().round(3)}"

    def summary_frame(self) -> pd.DataFrame:
        """Return each expected variance over the true one; 1 is unbiased.

        Examples
        --------
        >>> from nljack import NonlinearModel, datasets
        >>> res = NonlinearModel("y ~ a*exp(-k*x)", datasets.load("patients").data).fit()
        >>> res.design_moments().summary_frame()["weighted"].round(2).to_dict()
        {'a': 0.85, 'k': 0.97}
        """
        expected = (self.expected_usual, self.expected_balanced, self.expected_weighted)
        with np.errstate(all="ignore"):
            ratios = np.column_stack([np.diag(e) / np.diag(self.cov_estimate) for e in expected])
        return frames.table(ratios, self.cov_estimate.index, ["usual", "balanced", "weighted"])


def design_moments(context: Context, sigma: Any) -> DesignMoments:
    """Return the moments for errors of standard deviation `sigma`, by default the fit's."""
    spec = context.spec
    sigmas = row_sigmas(spec, np.sqrt(context.wald.variance) if sigma is None else sigma)
    matrices = moments.design_moments(context.solution, sigmas**2)
    return DesignMoments(*(frames.table(matrix, spec.labels, spec.labels) for matrix in matrices))
