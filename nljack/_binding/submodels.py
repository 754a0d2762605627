"""Linear sub-models for parameters, and linear hypotheses, in patsy's notation.

patsy expands the terms and codes the categories. It would also run each factor as Python, so it
never evaluates one: a factor is checked, turned into a small tree and computed here, and patsy
receives the values.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nljack._binding.table import Table, as_number, clean_name
from nljack._common import FloatArray, IntArray, in_turn, listing, load, rows_phrase, suggestion
from nljack.errors import DataError, FormulaError, InputError, NLJackError

MAX_LENGTH = 5000
MAX_DEPTH = 100
MAX_COLUMNS = 500
# patsy's work on an interaction doubles with each factor in it.
MAX_INTERACTION = 6
MAX_DEGREE = 20

_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "minimum", "maximum"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    )
}
_FUNCTIONS |= {"a" + name[3:]: f for name, f in _FUNCTIONS.items() if name.startswith("arc")}
_CONDITIONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
_OPERATORS: dict[type, np.ufunc] = _CONDITIONS | {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# The functions that learn from the data, and their options in positional order.
_OPTIONS = {
    "C": ("contrast", "levels"),
    "center": (),
    "standardize": ("center", "rescale", "ddof"),
    "scale": ("center", "rescale", "ddof"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cc": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
_OUTERMOST = ("C", "bs", "cr", "cc")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ODD_NAME = "Put a column with an odd name in backticks: `dose (mg)`."


@dataclass(frozen=True, eq=False)
class _Column:
    name: str


@dataclass(frozen=True, eq=False)
class _Call:
    function: np.ufunc | str  # A string is a key of _OPTIONS, or "==" or "!=" with a label.
    arguments: tuple[Any, ...]  # Each is a _Column, a _Call or a float.
    options: dict[str, Any] = field(default_factory=dict)


@contextmanager
def _reported_as(error_class: type[NLJackError], start: str, end: str = "") -> Iterator[None]:
    """Raise our own error for whatever patsy raises, which ranges from asserts to TokenError."""
    try:
        yield
    except NLJackError:
        raise
    except Exception as error:
        reason = str(getattr(error, "message", error)).strip().rstrip(".") or "it is malformed"
        raise error_class(f"{start}: {reason[:300]}. {end}".rstrip()) from None


class Submodel:
    """The checked right-hand side of a linear model for one parameter.

    Parameters
    ----------
    parameter : str
        The parameter that the sub-model replaces.
    text : str
        A patsy right-hand side.
    names : sequence of str
        The columns of the data.
    in_index : sequence of str, optional
        The levels of its index, for the message when one is taken for a column.

    Attributes
    ----------
    columns : tuple of str
        The columns that the sub-model uses.

    Examples
    --------
    >>> submodel = Submodel("Vm", "0 + C(state)", ["conc", "state"])
    >>> submodel.learn(pd.DataFrame({"state": ["b", "a"]})).labels
    ('Vm.C(state)[a]', 'Vm.C(state)[b]')
    """

    def __init__(
        self, parameter: str, text: str, names: Sequence[str], in_index: Sequence[str] = ()
    ) -> None:
        self.parameter, self.text = parameter, text
        self._names, self._in_index = tuple(names), in_index
        self._subject = f"sub-model for {parameter!r}"
        self.columns: tuple[str, ...] = ()
        with _reported_as(FormulaError, f"The {self._subject} cannot be read", _ODD_NAME):
            self._terms = self._expand()
            codes = dict.fromkeys(code for term in self._terms for code in term)
            self._trees = {code: self._factor(code) for code in codes}

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's contrasts refuse to be pickled.
        return Submodel, (self.parameter, self.text, self._names)

    def learn(self, frame: pd.DataFrame) -> "Design":
        """Return the design for the rows of `frame`, which has no missing values."""
        return Design(self, Table(frame))

    def _refuse(self, problem: str) -> FormulaError:
        shown = str(self.text)
        shown = shown if len(shown) <= 200 else f"{shown[:200]}..."
        return FormulaError(f"In the {self._subject}, {problem}\n    {shown}")

    def _expand(self) -> list[tuple[str, ...]]:
        """Return each term as the source text of its factors."""
        from patsy import ModelDesc
        from patsy.parse_formula import parse_formula

        if not isinstance(self.text, str) or not self.text.strip():
            raise self._refuse("the formula must be text such as '0 + C(group)'.")
        if len(self.text) > MAX_LENGTH:
            raise self._refuse(f"the formula is longer than {MAX_LENGTH:,} characters.")
        text = re.sub(
            rf"{_QUOTED}|`([^`]*)`|(\s+)",
            lambda m: " " if m[2] else m[0] if m[1] is None else f"Q({m[1]!r})",
            self.text,
        )
        tree = parse_formula(text)
        if len(tree.args) > 1:
            raise self._refuse("a left-hand side is not allowed. Give only what follows '~'.")
        self._count_terms(tree.args[0], 0)
        terms = [
            tuple(factor.code for factor in term.factors)
            for term in ModelDesc.from_formula(tree).rhs_termlist
        ]
        if not terms:
            raise self._refuse("no term is left. To hold the parameter at 0, use fixed=.")
        if max(map(len, terms)) > MAX_INTERACTION:
            raise self._refuse(f"an interaction has more than {MAX_INTERACTION} factors.")
        return terms

    def _count_terms(self, node: Any, depth: int) -> int:
        """Return a bound on the terms that patsy will form, and refuse too many before it does."""
        if depth > MAX_DEPTH:
            raise self._refuse(f"more than {MAX_DEPTH} operations are chained or nested.")
        counts = [self._count_terms(argument, depth + 1) for argument in node.args]
        count = sum(counts) or 1
        if node.type == ":":
            count = math.prod(counts)
        elif node.type == "*":
            count += math.prod(counts)
        elif node.type == "**":
            if counts[0] == 1:
                raise self._refuse("'**' crosses terms, so x**2 is just x. Write I(x**2).")
            power = node.args[1].token.extra if node.args[1].token else None
            if not str(power).isdecimal():
                raise self._refuse("'**' between terms needs a positive whole number after it.")
            orders = range(1, min(int(str(power)), counts[0]) + 1)
            count = sum(math.comb(counts[0], order) for order in orders)
        if count > MAX_COLUMNS:
            raise self._refuse(f"the formula expands to more than {MAX_COLUMNS} terms.")
        return count

    def _factor(self, code: str) -> _Column | _Call:
        # Replaced in the text, not in the tree, because XOR binds more loosely than a power.
        source = re.sub(
            rf"[rR]?(?:{_QUOTED})|(\^)", lambda m: "**" if m[1] else _well_escaped(m[0]), code
        )
        try:
            root = ast.parse(source, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refuse(f"{code[:60]!r} cannot be read. {_ODD_NAME}") from None
        encoded = source.encode()
        for node in ast.walk(root):
            if isinstance(node, ast.Name):  # Python rewrites some letters, such as the micro sign.
                node.id = encoded[node.col_offset : node.end_col_offset].decode()
        tree = self._tree(root, 0)
        if not isinstance(tree, _Column | _Call):
            raise self._refuse(f"{code[:60]!r} uses no column. Write 1 for an intercept.")
        return tree

    def _tree(self, node: ast.expr, depth: int) -> _Column | _Call | float:
        if depth > MAX_DEPTH:
            raise self._refuse(f"more than {MAX_DEPTH} operations are chained or nested.")
        match node:
            case ast.Constant(int() | float() as value):
                return self._finite(as_number(value))
            case ast.Name("pi") if "pi" not in self._names:
                return math.pi
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(clean_name(name))
            case ast.Call(ast.Name("I"), [operand], []):
                return self._tree(operand, depth + 1)
            case ast.Call(ast.Name(name), operands, keywords):
                return self._call(name, operands, keywords, depth)
            case ast.Compare(
                operand, [ast.Eq() | ast.NotEq() as test], [ast.Constant(str(label))]
            ) | ast.Compare(ast.Constant(str(label)), [ast.Eq() | ast.NotEq() as test], [operand]):
                column = self._tree(operand, depth + 1)
                if isinstance(column, _Column):
                    sign = "==" if isinstance(test, ast.Eq) else "!="
                    return _Call(sign, (column,), {"label": label})
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                if type(op) in _OPERATORS:
                    return self._operation(_OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as unary, operand):
                return self._operation(_OPERATORS[type(unary)], [operand], depth)
        raise self._refuse(
            f"{ast.unparse(node)[:60]!r} is not allowed. Use columns, numbers, arithmetic, single "
            f"comparisons and plain functions: log(x), not np.log(x). {_ODD_NAME}"
        )

    def _column(self, name: str) -> _Column:
        if name in self._in_index:
            raise self._refuse(
                f"{name!r} is in the index, not a column. Call reset_index() on the data."
            )
        if name not in self._names:
            columns = Table(dict.fromkeys(self._names)).describe_columns()
            raise self._refuse(
                f"{name!r} is not a column.{suggestion(name, self._names)} {columns}"
            )
        if name not in self.columns:
            self.columns += (name,)
        return _Column(name)

    def _finite(self, value: Any) -> float:
        if not math.isfinite(value):
            raise self._refuse("a constant is too large or is not defined.")
        return float(value)

    def _operation(self, function: np.ufunc, operands: list[ast.expr], depth: int) -> _Call | float:
        arguments = tuple(self._tree(operand, depth + 1) for operand in operands)
        if function in (np.logical_and, np.logical_or) and float in map(type, arguments):
            # Without brackets, x > 1 & z means x > (1 & z).
            raise self._refuse("'&' and '|' join conditions in brackets: (x > 0) & (x < 1).")
        if not all(isinstance(argument, float) for argument in arguments):
            return _Call(function, arguments)
        with np.errstate(all="ignore"):
            return self._finite(function(*arguments))

    def _call(
        self, name: str, operands: list[ast.expr], keywords: list[ast.keyword], depth: int
    ) -> _Call | float:
        if name in _FUNCTIONS and len(operands) == _FUNCTIONS[name].nin and not keywords:
            return self._operation(_FUNCTIONS[name], operands, depth)
        known = ["I", "Q", *_OPTIONS, *_FUNCTIONS]
        if name in _CONTRASTS:
            raise self._refuse(f"a contrast belongs inside C(), as in C(group, {name}).")
        if name not in known:
            raise self._refuse(f"{name!r} is not a known function.{suggestion(name, known)}")
        allowed = _OPTIONS.get(name, ())
        given = [*zip(allowed, operands[1:], strict=False), *((k.arg, k.value) for k in keywords)]
        options = {str(key): self._option(value, depth + 1) for key, value in given}
        if (
            name not in _OPTIONS
            or len(options) != len(operands) - 1 + len(keywords)
            or not set(options) <= set(allowed)
        ):
            hint = f" After the column it takes {listing(allowed)}." if allowed else ""
            raise self._refuse(f"{name}() has the wrong arguments.{hint}")
        if name in _OUTERMOST and depth:
            raise self._refuse(f"{name}() cannot be used inside a function or arithmetic.")
        for key, most in (("df", MAX_COLUMNS), ("degree", MAX_DEGREE)):
            if options.get(key) is not None and options[key] not in range(most + 1):
                raise self._refuse(f"{key} of {name}() must be a whole number of at most {most}.")
        argument = self._tree(operands[0], depth + 1)
        if isinstance(argument, float):
            raise self._refuse(f"{name}() needs a column as its first argument.")
        return _Call(name, (argument,), options)

    def _option(self, node: ast.expr, depth: int) -> Any:
        """Return the value of an argument that must not depend on the data."""
        import patsy

        match node:
            case ast.Constant(str() | int() | None as value):
                return value
            case ast.List(items) | ast.Tuple(items) if depth <= MAX_DEPTH:
                return [self._option(item, depth + 1) for item in items]
            case ast.Name(name) if name in _CONTRASTS:
                return getattr(patsy, name)()
            case ast.Call(ast.Name(name), items, keywords) if name in _CONTRASTS:
                return getattr(patsy, name)(
                    *(self._option(item, depth + 1) for item in items),
                    **{str(k.arg): self._option(k.value, depth + 1) for k in keywords},
                )
        number = self._tree(node, depth)
        if not isinstance(number, float):
            raise self._refuse(f"the option {ast.unparse(node)[:60]!r} must be a constant.")
        return int(number) if number.is_integer() else number


class Design:
    """A sub-model with its levels, centres and knots learnt from the data of the fit.

    Attributes
    ----------
    labels : tuple of str
        A name for each coefficient, such as ``Vm.C(state)[treated]``.
    matrix : ndarray, shape (n, k)
        The design for the data of the fit.
    factors : tuple of str
        The columns that are used as categories.
    notes : list of str
        What the summary says about how the columns were read.
    """

    @in_turn
    def __init__(self, submodel: Submodel, table: Table) -> None:
        self._submodel, self._subject = submodel, submodel._subject
        self._levels: dict[str, list[Any]] = {}  # By the source text of a factor.
        self._transforms: dict[_Call, Any] = {}
        self._compared: dict[_Call, list[Any]] = {}
        self._texts: dict[str, set[str]] = {}  # By column, if its labels are all text.
        self._precisions: dict[str, Any] = {}  # By column, if it is float32 or float16.
        self.factors: tuple[str, ...] = ()
        self.notes: list[str] = []
        if not len(table):
            raise DataError(f"No rows are left for the {self._subject}. Check for missing values.")
        with _reported_as(DataError, f"The {self._subject} cannot be built"):
            for code, tree in submodel._trees.items():
                self._learn_levels(code, tree, table)
            values = self._values(table)
            self._info = self._layout(values)
            self.labels = tuple(f"{submodel.parameter}.{name}" for name in self._info.column_names)
            self.matrix = self._assemble(values, table)

    @in_turn
    def apply(self, table: Table) -> FloatArray:
        """Return the design for new data, with a row of NaN where a used column is missing."""
        columns = {
            name: table.written(name) if name in self.factors else table.compared(name)
            for name in self._submodel.columns
        }
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table))).set_axis(table.index)
        complete = frame.notna().to_numpy(dtype=bool).all(axis=1)
        matrix = np.full((len(table), len(self.labels)), np.nan)
        if complete.any():
            rows = Table(frame[complete])
            with _reported_as(DataError, f"The {self._subject} cannot be applied to the new data"):
                matrix[complete] = self._assemble(self._values(rows), rows)
        return matrix

    def _learn_levels(self, code: str, tree: _Column | _Call, table: Table) -> None:
        """Record the levels of a factor, if it is a category."""
        inner, options = _unwrapped(tree)
        is_bare = inner is tree
        if is_bare and isinstance(inner, _Call) and not _is_condition(inner):
            return
        values = self._labels(inner, table, code)
        if is_bare and values.dtype == object:
            self.notes.append(
                f"{code} holds text, but the {self._subject} reads it as numbers and fits a slope. "
                f"If it labels groups, write C({code})."
            )
            return
        if is_bare and values.dtype.kind in "if":
            return
        if isinstance(inner, _Column):
            levels = self._learn_column(inner.name, table)
            if is_bare:
                self._check_is_category(inner.name, levels)
        else:
            levels = _observed(values)
        if options.get("levels") is not None:
            find = self._finder(inner, levels)
            order = [i for i in dict.fromkeys(map(find, options["levels"])) if i >= 0]
            left_out = [level for i, level in enumerate(levels) if i not in order]
            if left_out:
                raise DataError(
                    f"{code} in the {self._subject} leaves out {listing(left_out)}. "
                    "List every level that occurs in the data."
                )
            levels = [levels[i] for i in order]
        self._levels[code] = levels

    def _learn_column(self, name: str, table: Table) -> list[Any]:
        """Record that a column is used as a category, and return its levels."""
        self.factors = tuple(dict.fromkeys((*self.factors, name)))
        written = table.written(name)
        distinct = written.unique().tolist()
        if all(isinstance(label, str) for label in distinct):
            self._texts[name] = set(distinct)
        elif written.dtype in (np.float16, np.float32):
            self._precisions[name] = written.dtype.type
        return _observed(table.plain(name))

    def _finder(self, tree: _Column | _Call, levels: list[Any]) -> Callable[[Any], int]:
        """Return a `_matcher` that first rounds a number as the column of the fit was rounded."""
        find = _matcher(levels)
        precision = self._precisions.get(tree.name) if isinstance(tree, _Column) else None
        if precision is None:
            return find

        def find_rounded(label: Any) -> int:
            number = as_number(label)
            with np.errstate(over="ignore"):
                return -1 if number is None else find(float(precision(number)))

        return find_rounded

    def _check_is_category(self, name: str, levels: list[Any]) -> None:
        """Refuse a quantity that a stray "n.d." or its type would turn into a category."""
        odd = [level for level in levels if isinstance(level, str) and as_number(level) is None]
        numeric = [s for s in levels if as_number(str(s).replace(",", ".")) is not None]
        is_time = pd.Index(levels, tupleize_cols=False).inferred_type.startswith(("date", "time"))
        if is_time or (odd and len(numeric) > len(levels) / 2):
            remedy = "convert it to elapsed time" if is_time else "see decimal= and na_values="
            raise DataError(
                f"Column {name!r} in the {self._subject} looks like a quantity, but holds "
                f"{str((odd or levels)[0])!r}. Make it numeric ({remedy}), or wrap it in C() "
                "if it is a category."
            )

    def _values(self, table: Table) -> dict[str, Any]:
        """Return each factor as a float array or a Categorical."""
        values = {}
        for code, tree in self._submodel._trees.items():
            if code in self._levels:
                levels = self._levels[code]
                categories = pd.Index(list(map(_printable, levels)), dtype=np.dtype(object))
                codes = self._codes(_unwrapped(tree)[0], levels, table, code)
                values[code] = pd.Categorical.from_codes(codes, categories)
            else:
                values[code] = self._finite(self._numbers(tree, table, code), table, code)
        return values

    def _codes(self, tree: _Column | _Call, levels: list[Any], table: Table, code: str) -> IntArray:
        labels = self._labels(tree, table, code)
        # pandas has no index of float16.
        positions, distinct = pd.factorize(
            labels.to_numpy() if labels.dtype.kind == "f" else labels
        )
        found = np.array(list(map(self._finder(tree, levels), distinct.tolist())), dtype=np.intp)
        texts = self._texts.get(tree.name) if isinstance(tree, _Column) else None
        if texts:  # "1.10" is not "1.1", even if the fit met only one of them.
            found[[isinstance(label, str) and label not in texts for label in distinct]] = -1
        if (found < 0).any():
            raise DataError(
                f"{code} in the {self._subject} has no estimate for "
                f"{listing(distinct[found < 0].tolist())} "
                f"({rows_phrase(table.index[found[positions] < 0])}). "
                f"The levels in the fit are {listing(sorted(texts) if texts else levels, most=20)}."
            )
        codes: IntArray = found[positions]
        return codes

    def _labels(self, tree: _Column | _Call, table: Table, code: str) -> pd.Series:
        if isinstance(tree, _Column):
            return table.written(tree.name)
        values = self._finite(self._numbers(tree, table, code), table, code)
        return pd.Series(values.astype(bool) if _is_condition(tree) else values)

    def _numbers(
        self, tree: _Column | _Call | float, table: Table, code: str, compared: bool = False
    ) -> Any:
        """Return float64 values or, if they are to be `compared`, those that pandas would have."""
        if isinstance(tree, _Column):
            return table.compared(tree.name) if compared else table.numeric(tree.name)
        if not isinstance(tree, _Call):
            return tree
        if tree.function in ("==", "!="):
            return (self._has_label(tree, table, code) == (tree.function == "==")).astype(float)
        compared = _is_condition(tree) or (compared and not isinstance(tree.function, str))
        arguments = [self._numbers(argument, table, code, compared) for argument in tree.arguments]
        if isinstance(tree.function, str) or _is_condition(tree):
            # A comparison would hide a NaN, and a mean would spread it to every row.
            for argument in arguments:
                self._finite(argument, table, code)
        with np.errstate(all="ignore"):
            if isinstance(tree.function, str):
                return self._transform(tree, arguments[0], code)
            result = tree.function(*arguments)
        return result.astype(np.float64) if _is_condition(tree) else result

    def _has_label(self, tree: _Call, table: Table, code: str) -> Any:
        column, label = tree.arguments[0], tree.options["label"]
        name = column.name
        if tree not in self._compared:
            self._compared[tree] = self._learn_column(name, table)
        levels = self._compared[tree]
        position = self._finder(column, levels)(label)
        if position < 0:
            raise DataError(
                f"{code} in the {self._subject} names {label!r}, but column {name!r} holds "
                f"only {listing(levels, most=20)}."
            )
        return self._codes(column, levels, table, code) == position

    def _transform(self, tree: _Call, values: FloatArray, code: str) -> FloatArray:
        import patsy

        remedy = "A B-spline needs values between its lower_bound= and upper_bound=."
        start = f"{code} in the {self._subject} cannot be computed"
        with _reported_as(DataError, start, remedy if tree.function == "bs" else ""):
            if tree.function in _OUTERMOST:  # a spline, for which patsy would import this itself
                load("scipy.interpolate")
            if tree not in self._transforms:
                transform = getattr(patsy, str(tree.function)).__patsy_stateful_transform__()
                transform.memorize_chunk(values, **tree.options)
                transform.memorize_finish()
                self._transforms[tree] = transform
            result = self._transforms[tree].transform(values, **tree.options)
        return np.asarray(result, dtype=np.float64)

    def _finite(self, values: Any, table: Table, code: str) -> Any:
        bad = ~np.isfinite(values)
        if bad.any():
            rows = rows_phrase(table.index[bad.reshape(len(table), -1).any(axis=1)])
            raise DataError(
                f"{code} in the {self._subject} is not finite in {rows}. "
                "Correct or remove those rows, or change the term."
            )
        return values

    def _layout(self, values: dict[str, Any]) -> Any:
        """Return patsy's DesignInfo, which it can work out from a sample of each factor."""
        import patsy
        from patsy.builtins import C

        terms = self._submodel._terms
        sample, widths = {}, {}
        for code, value in values.items():
            if code in self._levels:
                levels = value.categories.tolist()
                sample[code] = C(levels, self._contrast(code, levels), levels)
                widths[code] = len(levels)
            else:
                sample[code], widths[code] = value[:1], value[:1].size
        # Two lower bounds on the width, since even naming the columns could exhaust memory.
        widest = max(math.prod(widths[code] for code in term) for term in terms)
        reduced = sum(math.prod(widths[c] - (c in self._levels) for c in term) for term in terms)
        if max(widest, reduced) <= MAX_COLUMNS:
            lookups = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
            (info,) = patsy.design_matrix_builders(
                [lookups], lambda: iter([sample]), patsy.EvalEnvironment([])
            )
            if not info.column_names:
                raise DataError(f"The {self._subject} has no columns. Give it an intercept.")
            if len(info.column_names) <= MAX_COLUMNS:
                return info
        code = max(widths, key=lambda code: widths[code])
        raise DataError(
            f"The {self._subject} needs more than {MAX_COLUMNS} columns: {code} alone has "
            f"{widths[code]:,}. Use fewer levels or interactions, and no C() around a quantity."
        )

    def _contrast(self, code: str, printed: list[Any]) -> Any:
        """Return a factor's contrast, with the level that it names matched by label."""
        inner, options = _unwrapped(self._submodel._trees[code])
        contrast: Any = options.get("contrast")
        level = getattr(contrast, "reference", getattr(contrast, "omit", None))
        if level is None:
            return contrast
        position = self._finder(inner, self._levels[code])(level)
        if position >= 0:
            return type(contrast)(printed[position])
        # patsy reads an integer as a position, which among numbers would hide an absent level.
        if isinstance(level, int) and all(as_number(known) is None for known in printed):
            return contrast
        raise DataError(
            f"{code} in the {self._subject} names the level {level!r}, but the data hold only "
            f"{listing(printed, most=20)}."
        )

    def _assemble(self, values: dict[str, Any], table: Table) -> FloatArray:
        import patsy

        if not values:
            return np.ones((len(table), 1))
        with np.errstate(all="ignore"):
            (matrix,) = patsy.build_design_matrices([self._info], values, NA_action="raise")
        for term, columns in self._info.term_name_slices.items():
            self._finite(np.asarray(matrix)[:, columns], table, term)
        return np.array(matrix, dtype=np.float64)


def _well_escaped(literal: str) -> str:
    """Return a string literal with stray backslashes doubled: the same text, but no warning."""
    if literal[0] in "rR":
        return literal
    return re.sub(r"""(\\[\\'"abfnrtv0-7xNuU])|\\""", lambda m: m[1] or "\\\\", literal)


def _unwrapped(tree: _Column | _Call) -> tuple[_Column | _Call, dict[str, Any]]:
    """Return the argument and options of C(), or any other factor as it is."""
    if isinstance(tree, _Call) and tree.function == "C":
        return tree.arguments[0], tree.options
    return tree, {}


def _is_condition(tree: _Call) -> bool:
    return tree.function in ("==", "!=", *_CONDITIONS.values())


def _observed(labels: pd.Series) -> list[Any]:
    """Return the labels that occur, in the order of their categories or else sorted."""
    levels = labels.drop_duplicates().sort_values().tolist()
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        return [int(level) for level in levels]
    return list(levels)


def _printable(level: Any) -> Any:
    return level if isinstance(level, int | float) else str(level)


def _matcher(levels: list[Any]) -> Callable[[Any], int]:
    """Return a function that finds a label among `levels` by value or by text, or gives -1."""
    exact = {str(level): i for i, level in enumerate(levels)}
    exact |= {level: i for i, level in enumerate(levels) if not isinstance(level, str)}
    by_number: dict[float | None, int] = {}
    for i, number in enumerate(map(as_number, levels)):
        # With both "01" and "1" among the levels, the number 1 does not say which is meant.
        by_number[number] = -1 if number is None or number in by_number else i

    def find(label: Any) -> int:
        number = as_number(label)
        if isinstance(label, int | float) and number in by_number:
            return by_number[number]
        return exact.get(label, exact.get(clean_name(label), by_number.get(number, -1)))

    return find


@in_turn
def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Return R, shape (q, p), and the values, shape (q,), of a hypothesis R @ params = values.

    Parameters
    ----------
    hypothesis : str, list of str, dict, array or tuple
        Equations, values by parameter name, R, or (R, values). A Series or DataFrame of
        coefficients is matched by parameter name.
    names : sequence of str
        The parameters.

    Examples
    --------
    >>> linear_constraint("a = 2*b + 1", ["a", "b"])
    (array([[ 1., -2.]]), array([1.]))
    """
    from patsy import DesignInfo

    advice = (
        f"Write linear equations in {listing(list(names), most=20)}, or give a matrix with a "
        "column for each. For a nonlinear function of the parameters use delta_method."
    )
    with (
        _reported_as(InputError, "The hypothesis cannot be read", advice),
        np.errstate(all="ignore"),
    ):
        constraint = DesignInfo(list(names)).linear_constraint(_for_patsy(hypothesis, names))
        matrix = np.array(constraint.coefs, dtype=np.float64)
        values = np.array(constraint.constants, dtype=np.float64).ravel()
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("it holds a number that is not finite")
        if not matrix.any(axis=1).all():
            raise ValueError("one of its rows involves no parameter")
    return matrix, values


def _for_patsy(hypothesis: Any, names: Sequence[str]) -> Any:
    """Rewrite the forms of a hypothesis that patsy would misread."""
    if isinstance(hypothesis, tuple):
        if len(hypothesis) != 2 or isinstance(hypothesis[0], str):
            return list(hypothesis)
        matrix, values = np.atleast_2d(_for_patsy(hypothesis[0], names)), hypothesis[1]
        values = 0.0 if values is None else values
        return matrix, np.full(len(matrix), values) if np.ndim(values) == 0 else np.asarray(values)
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame):
        if hypothesis.columns.inferred_type != "integer":
            _check_parameters(list(hypothesis.columns), names)
            hypothesis = hypothesis.reindex(columns=list(names), fill_value=0.0)
        return hypothesis.to_numpy(dtype=np.float64)
    if isinstance(hypothesis, Mapping):
        _check_parameters([key for key in hypothesis if isinstance(key, str)], names)
    return hypothesis


def _check_parameters(given: list[Any], names: Sequence[str]) -> None:
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(f"there is no parameter called {listing(unknown, last='or')}")
