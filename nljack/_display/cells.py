"""The text of one table cell: numbers by significant digits, and escaping for each format."""

import math
import numbers
import re

_DIGITS = 5
_MOST_DIGITS = 15  # Beyond these a float prints its own rounding error.
_P_VALUES = ("P>|t|", "P>|z|", "pvalue")
_STATISTICS = ("t", "z", "F", "chi2", "skewness", "statistic")
_NUMBER = re.compile(r"[+-]?(inf|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)", re.ASCII)
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def one_line(label: object) -> str:
    """Return a label with no line break or control character; a tuple's parts are joined."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def cell(value: object, column: object = None, se: float = math.nan) -> str:
    """Return the text for a value in the named column of a row whose standard error is `se`.

    >>> cell(2003.4567), cell(2003.4567, "coef", se=0.0012), cell(1e-9)
    ('2003.5', '2003.4567', '1.0000e-09')
    """
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return one_line(value)
    x = float(value) + 0.0  # Adding zero drops the sign of -0.0.
    if not math.isfinite(x):
        return str(x)
    if column in _P_VALUES:
        return f"{x:.1e}" if 0 < x < 1e-3 else f"{x:.3f}"
    if x == 0:
        return "0"
    digits = _DIGITS
    if column in _STATISTICS:
        digits -= 1
    elif 0 < se < math.inf:
        # Reach the second digit of the standard error.
        digits = min(max(digits, _exponent(x) - _exponent(se) + 2), _MOST_DIGITS)
    if _exponent(x) < 7:  # 123456 is shorter than 1.2346e+05, and says more.
        digits = max(digits, _exponent(x) + 1)
    return f"{x:#.{digits}g}".removesuffix(".")


def _exponent(x: float) -> int:
    return math.floor(math.log10(abs(x)))


def for_latex(text: str) -> str:
    """Return LaTeX that prints `text` as it stands."""
    # An empty group stops a row's [ or * being read as an option of the line break before
    # it, and two hyphens from merging into a dash.
    return re.sub(r"^(?=\s*[\[*])|(?<=-)(?=-)", "{}", text.translate(_LATEX))


def for_spreadsheet(text: str) -> str:
    """Return `text`, behind an apostrophe if a spreadsheet would run it as a formula."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if runs else text
