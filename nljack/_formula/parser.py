"""Read formula text into a flat list of terms, each of which knows where it was written.

Python's own parser is no use here: it rejects `lambda` as a name and reads `^` as XOR.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from nljack.errors import FormulaError

MAX_LENGTH = 5_000
MAX_NESTING = 50

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<quoted>`[^`]+`|Q\(\s*(?:"[^"]+"|'[^']+')\s*\))
    | (?P<name>[^\W\d]\w*)
    | (?P<symbol>\*\*|<=|>=|==|!=|\S)
    )""",
    re.VERBOSE,
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_ODD_NAME = "Put a column with an odd name in backticks: `dose (mg)`."
_HINTS = {
    ".": f"Attributes are not allowed: write exp(x), not np.exp(x). {_ODD_NAME}",
    "[": "Subscripts are not allowed. Group with round brackets, and for Vm[state] pass "
    f"submodels={{'Vm': '0 + C(state)'}}. {_ODD_NAME}",
    "=": "Separate the response from the mean with '~', and compare with '=='.",
    "&": "Multiply conditions instead: (x > 0)*(x < 1).",
    "|": "Combine conditions with maximum(x < 0, x > 1).",
    "`": "A name in backticks needs a closing backtick.",
    '"': "Text is not allowed. To let a parameter differ by category, use submodels=.",
    ",": "A comma only separates the arguments of a function. Write decimals with a point.",
    ")": "It has no matching '(', or a value is missing before it.",
    "~": "A formula has one '~', and an expression none.",
    "\N{MINUS SIGN}": "Type the minus sign as '-'.",
}
_HINTS["'"] = _HINTS['"']


class Term(NamedTuple):
    """One operation. `args` are positions of earlier terms; `start:end` is its text."""

    kind: str  # "number", "name", "quoted", "call", "negate" or a binary operator
    args: tuple[int, ...]
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Syntax:
    """One parsed expression: terms in evaluation order, the whole expression last."""

    source: str
    terms: tuple[Term, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names that are not called, in order of first appearance."""
        return tuple(dict.fromkeys(t.text for t in self.terms if t.kind in ("name", "quoted")))

    def excerpt(self, position: int = -1) -> str:
        """Return the text of one term."""
        term = self.terms[position]
        return self.source[term.start : term.end]

    def error(self, message: str, at: Term | str) -> FormulaError:
        """Return an error that underlines a term, or the first use of a name."""
        if isinstance(at, str):
            at = next(t for t in self.terms if t.text == at and t.kind in ("name", "quoted"))
        return FormulaError(underline(message, self.source, at.start, at.end))


def underline(message: str, source: str, start: int, end: int) -> str:
    """Return `message`, then the part of `source` around `start:end` with carets below."""
    left = max(0, start - 60)
    shown = "".join(c if c.isprintable() else " " for c in source[left : start + 80])
    return f"{message}\n    {shown}\n    {' ' * (start - left)}{'^' * min(max(end - start, 1), 80)}"


def parse_formula(text: str) -> tuple[Syntax, Syntax]:
    """Return the response and the mean of `response ~ mean`."""
    _check_text(text, "y ~ a*exp(-k*x)")
    return _parse_formula(text)


def parse_expression(text: str) -> Syntax:
    """Return one arithmetic expression, such as `Vm/K`."""
    _check_text(text, "a/b")
    return _Parser(text).side("")


def _check_text(text: object, example: str) -> None:
    if not isinstance(text, str) or not text.strip():
        shown = repr(text) if isinstance(text, str | None) else f"a {type(text).__name__}"
        remedy = " Call it from the text, and pass it in functions=." if callable(text) else ""
        raise FormulaError(f"Expected text such as {example!r}, not {shown}.{remedy}")
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Use submodels= for per-group parameters, or functions= for a long calculation."
        )


@lru_cache(maxsize=256)
def _parse_formula(text: str) -> tuple[Syntax, Syntax]:
    parser = _Parser(text)
    if not any(token.kind == "~" for token in parser.tokens):
        at = max(text.find("="), 0)
        message = "A formula needs '~' between the response and the mean: y ~ a*exp(-k*x)."
        raise FormulaError(underline(message, text, at, at + 1))
    return parser.side("~"), parser.side("")


def _tokens(text: str) -> list[Term]:
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "quoted":
            word = (word if word[0] == "`" else word[2:-1].strip())[1:-1].strip()
        symbol = "^" if word == "**" else word
        tokens.append(Term(symbol if kind == "symbol" else kind, (), word, *match.span(kind)))
    return [*tokens, Term("", (), "", len(text), len(text))]


class _Parser:
    """Recursive descent. Each method appends terms and returns the position of the last."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _tokens(text)
        self.at = 0
        self.depth = 0
        self.terms: list[Term] = []

    @property
    def ahead(self) -> Term:
        return self.tokens[self.at]

    def take(self) -> Term:
        self.at += 1
        return self.tokens[self.at - 1]

    def side(self, closer: str) -> Syntax:
        self.terms = []
        self.comparison()
        self.expect(closer)
        return Syntax(self.text, tuple(self.terms))

    def fail(self, message: str, token: Term) -> FormulaError:
        return FormulaError(underline(message, self.text, token.start, token.end))

    def unexpected(self, otherwise: str) -> FormulaError:
        token = self.ahead
        hint = _HINTS.get(token.kind, otherwise)
        return self.fail(f"{token.text!r} was not expected here. {hint}", token)

    def expect(self, closer: str, opener: Term | None = None) -> Term:
        if self.ahead.kind == closer:
            return self.take()
        if opener and self.ahead.kind in ("", "~"):
            raise self.fail("This '(' is never closed. Add a ')'.", opener)
        if self.ahead.kind in ("name", "quoted", "number", "("):
            raise self.unexpected(f"An operator is missing: write 2*x, not 2x. {_ODD_NAME}")
        raise self.unexpected(f"The operators are + - * / ^ and comparisons. {_ODD_NAME}")

    def emit(self, term: Term) -> int:
        self.terms.append(term)
        return len(self.terms) - 1

    def binary(self, kind: str, left: int, right: int) -> int:
        start, end = self.terms[left].start, self.terms[right].end
        return self.emit(Term(kind, (left, right), kind, start, end))

    def comparison(self) -> int:
        result = left = self.sum()
        while self.ahead.kind in _COMPARISONS:
            kind, right = self.take().kind, self.sum()
            test = self.binary(kind, left, right)
            # a < x < b means both, as in mathematics.
            result = test if result == left else self.binary("*", result, test)
            left = right
        return result

    def sum(self) -> int:
        left = self.product()
        while self.ahead.kind in ("+", "-"):
            left = self.binary(self.take().kind, left, self.product())
        return left

    def product(self) -> int:
        left = self.signed()
        while self.ahead.kind in ("*", "/"):
            left = self.binary(self.take().kind, left, self.signed())
        return left

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_NESTING:
            message = f"The formula is nested more than {MAX_NESTING} deep. Simplify it."
            raise self.fail(message, self.ahead)
        if self.ahead.kind in ("+", "-"):
            sign, result = self.take(), self.signed()
            if sign.kind == "-":
                result = self.emit(Term("negate", (result,), "-", sign.start, self.terms[-1].end))
        else:
            result = self.atom()
            if self.ahead.kind == "^":
                result = self.binary(self.take().kind, result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> int:
        if self.ahead.kind in ("", "~"):
            side = "the response before '~'" if self.at == 0 else "a number, a name or '('"
            raise self.fail(f"Something is missing here: write {side}.", self.ahead)
        if self.ahead.kind not in ("number", "name", "quoted", "("):
            raise self.unexpected("Write a number, a name or '('.")
        token = self.take()
        if token.kind == "(":
            inner = self.comparison()
            end = self.expect(")", token).end
            if self.terms[inner].args and self.terms[inner].kind != "call":
                self.terms[inner] = self.terms[inner]._replace(start=token.start, end=end)
            return inner
        if token.kind != "name" or self.ahead.kind != "(":
            return self.emit(token)
        opener = self.take()
        args = [self.comparison()]
        while self.ahead.kind == ",":
            self.take()
            args.append(self.comparison())
        end = self.expect(")", opener).end
        return self.emit(Term("call", tuple(args), token.text, token.start, end))
