"""Array aliases, and the checks, phrases and care of warnings that every layer shares."""

import difflib
import functools
import importlib
import numbers
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from nljack.errors import InferenceWarning, InputError, NLJackWarning

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.SeedSequence | None

EPS = float(np.finfo(np.float64).eps)
_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_USUAL_ALPHA = "For 95% confidence use alpha=0.05."

P = ParamSpec("P")
T = TypeVar("T")

_GATHERED: ContextVar[list[NLJackWarning] | None] = ContextVar("gathered", default=None)
_TURN = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that another thread holds.
    os.register_at_fork(
        before=_TURN.acquire, after_in_parent=_TURN.release, after_in_child=_TURN.release
    )


def some(mask: NDArray[np.generic]) -> bool:
    """Return `mask.any()`, in a quarter of the time; the solver asks this of small arrays often."""
    return bool(np.count_nonzero(mask))


def every(mask: NDArray[np.generic]) -> bool:
    """Return `mask.all()`, as quickly as `some`."""
    return bool(np.count_nonzero(mask) == mask.size)


def row_dots(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the dot products of matching rows, by whichever routine is quicker at this length."""
    if a.shape[1] < 100:
        return np.einsum("bn,bn->b", a, b)  # type: ignore[no-any-return]
    return (a[:, None] @ b[:, :, None])[:, 0, 0]


def listing(items: Any, most: int = 6, last: str = "and") -> str:
    """Return "'a', 'b' and 'c'", cut short with a count after `most` items."""
    head = items[:most].tolist() if hasattr(items, "tolist") else items[:most]
    shown = [repr(item) if isinstance(item, str) else str(item) for item in head]
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}"


def rows_phrase(labels: Sized) -> str:
    """Return "row 3" or "rows 3 and 7" for a pandas index of row labels."""
    return f"row{'' if len(labels) == 1 else 's'} {listing(labels)}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or nothing."""
    by_case = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold()[:100], by_case, n=1)
    return f" Did you mean {by_case[near[0]]!r}?" if near else ""


def check_choice(argument: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise InputError(
        f"{argument}={value!r} is not known.{suggestion(value, options)} "
        f"Use {listing(list(options), most=20, last='or')}."
    )


def check_count(argument: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(argument: str, value: object) -> float:
    """Return `value` as a float if it is a finite real number."""
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"{argument} must be a finite number, not {value!r}.")
    return float(value)


def check_alpha(alpha: object) -> float:
    """Return `alpha` if it lies strictly between 0 and 1."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        remedy = f"Pass method={alpha!r} by name." if isinstance(alpha, str) else _USUAL_ALPHA
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}. {remedy}")
    if float(alpha) >= 0.8:
        level = 100 * (1 - float(alpha))
        warn(f"alpha={alpha} asks for {level:.3g}% confidence. {_USUAL_ALPHA}", InferenceWarning)
    return float(alpha)


def generator(rng: Seed) -> np.random.Generator:
    """Return the random generator that an `rng=` argument stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number of at least 0, a numpy Generator or None, not {rng!r}."
        ) from None


@contextmanager
def gathered() -> Iterator[list[NLJackWarning]]:
    """Keep this thread's calls of `warn` in a list, so that many fits can share one warning."""
    kept: list[NLJackWarning] = []
    token = _GATHERED.set(kept)
    try:
        yield kept
    finally:
        _GATHERED.reset(token)


def warn(message: str, category: type[NLJackWarning]) -> None:
    """Give a warning that points at the first line outside this package."""
    if (kept := _GATHERED.get()) is not None:
        kept.append(category(message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def in_turn(function: Callable[P, T]) -> Callable[P, T]:
    """Let one thread at a time run code in which a library calls `warnings.catch_warnings`.

    When two threads are inside that, the last to leave can put back the other's temporary filters
    for good. So this package never calls it; but pandas does, whenever it converts a type. The
    code must be brief, and call no function of the user's.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with _TURN:
            return function(*args, **kwargs)

    return wrapper


@functools.cache
@in_turn
def load(module: str) -> Any:
    """Import a slow library on first use, and take out the warning filters that it installs."""
    before = list(warnings.filters)
    try:
        return importlib.import_module(module)
    finally:
        filters: Any = warnings.filters
        for entry in [e for e in filters if e not in before and _is_from_library(*e[1:3])]:
            filters.remove(entry)


def _is_from_library(message: re.Pattern[str] | None, category: type[Warning]) -> bool:
    """Whether a new filter is a library's, not one that another thread of the user's has added."""
    if category.__module__.partition(".")[0] in ("numpy", "scipy", "statsmodels"):
        return True
    # scipy.sparse silences NumPy's advice against its matrix class.
    return message is not None and "matrix subclass" in message.pattern
