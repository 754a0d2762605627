"""Check `cov_type` and `cov_kwds`."""

from collections.abc import Mapping
from typing import Any

from nljack._binding import values
from nljack._binding.specification import Specification
from nljack._common import check_choice, check_count, check_number, listing, rows_phrase
from nljack._fitted.context import Context
from nljack._fitted.covariance import COV_TYPES, Recipe
from nljack._geometry.leverage import is_indispensable, leverage
from nljack.errors import FitError, InputError

_KEYWORDS = {
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "use_correction"),
    "fixed scale": ("scale",),
}


def keywords(cov_type: str, cov_kwds: Any) -> dict[str, Any]:
    """Return `cov_kwds`, if it has the keys that `cov_type` needs and no others."""
    allowed = _KEYWORDS.get(check_choice("cov_type", cov_type, COV_TYPES), ())
    if not isinstance(cov_kwds, Mapping | None):
        raise InputError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
    found = dict(cov_kwds or {})
    if extra := [key for key in found if key not in allowed]:
        raise InputError(
            f"cov_type={cov_type!r} has no use for {listing(extra)} in cov_kwds. "
            f"It takes {listing(allowed) or 'none'}."
        )
    if cov_type in ("cluster", "HAC") and found.get(allowed[0]) is None:
        example = "'subject'" if cov_type == "cluster" else "2"
        raise InputError(
            f"cov_type={cov_type!r} needs cov_kwds={{{allowed[0]!r}: {example}}} or the like."
        )
    return found


def recipe(spec: Specification, cov_type: str, cov_kwds: Any, use_t: bool | None) -> Recipe:
    """Return the recipe. As in statsmodels, `use_t=None` means t only for the default type."""
    found = keywords(cov_type, cov_kwds)
    scale = check_number("cov_kwds['scale']", found.get("scale", 1.0))
    if scale <= 0:
        raise InputError(f"cov_kwds['scale'] is a variance, so it must be above 0, not {scale:g}.")
    groups = None
    if cov_type == "cluster":
        groups = values.group_codes(values.row_labels(spec, found["groups"]), spec.index)[0]
    return Recipe(
        cov_type,
        cov_type == "nonrobust" if use_t is None else bool(use_t),
        scale,
        groups,
        check_count("cov_kwds['maxlags']", found.get("maxlags", 0), 0),
        bool(found.get("use_correction", cov_type == "cluster")),
    )


def check_defined(context: Context) -> None:
    """Refuse a covariance that would divide by 1 - leverage = 0."""
    if context.recipe.kind in ("HC2", "HC3"):
        alone = is_indispensable(leverage(context.solution, "tangent"))
        if alone.any():
            raise FitError(
                f"cov_type={context.recipe.kind!r} is undefined, as leverage is 1 in "
                f"{rows_phrase(context.spec.index[alone])}. Use the default cov_type, or drop the "
                "parameter that rests on so little data."
            )


def as_keywords(found: Recipe) -> dict[str, Any]:
    """Return the `cov_kwds` that would give this recipe again."""
    return {key: getattr(found, key) for key in _KEYWORDS.get(found.kind, ())}
