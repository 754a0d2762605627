"""Columns of the user's data, read one at a time as numbers or as labels."""

import contextlib
import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nljack._common import FloatArray, IntArray, in_turn, listing, rows_phrase, suggestion
from nljack.errors import DataError

# Stricter than float(), which also takes "1_000" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.I)
_WHOLE = re.compile(r"[+-]?\d{1,300}", re.ASCII)
_TIMES = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_ROWS_ABOVE_HEADER = 50  # More than an instrument's preamble usually has.
_TEXT_REMEDIES = {
    r"[+-]?[\d.,]*,\d+([eE][+-]?\d+)?": (
        "Read the file with decimal=',' if that is a decimal comma, or with thousands=','."
    ),
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}.*|\d\d?:\d\d.*": (
        "Parse dates with pd.to_datetime, then convert them to elapsed time."
    ),
    r"[<>\u2264\u2265].*": (
        "Replace a detection limit by a number, or read it as missing with na_values=."
    ),
    r"[$\u00a3\u20ac+-]?\.?\d.*": "Remove units, percent signs and digit separators.",
}


def clean_name(name: object) -> str:
    """Return a header or label as text, without surrounding spaces or a byte-order mark."""
    text = name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)
    # The second form is the mark in a UTF-8 file that was read as Latin-1.
    text = text.replace("\ufeff", "").removeprefix("\xef\xbb\xbf").strip()
    return unicodedata.normalize("NFC", text)  # an accent has two encodings that look alike


def as_number(value: object) -> int | float | None:
    """Return the number that one cell stands for: NaN if it is missing, None if it is no number."""
    if isinstance(value, str | bytes):
        text = clean_name(value).replace("\u2212", "-")
        if _NUMBER.fullmatch(text):
            return int(text) if _WHOLE.fullmatch(text) else float(text)
        return math.nan if text.lower() in ("", "na", "nan") else None
    # NumPy counts its timedelta among the integers.
    if isinstance(value, _DURATIONS) or not isinstance(value, numbers.Real | Decimal | np.bool_):
        return None
    try:
        number = float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf
    return int(value) if isinstance(value, numbers.Integral) else number


class Table:
    """A read-only view of a data frame, a dict of columns or a structured array.

    Attributes
    ----------
    names : tuple of str
        The headers, cleaned by `clean_name`.
    index : pandas.Index
        The data's own row labels, or a RangeIndex.
    labelled : bool
        Whether every column came with those labels. If not, a Series in another order could be
        meant by label or by position, and is refused. `labelled=False` says so of a frame that
        was made from such data.

    Examples
    --------
    >>> Table({" dose": ["1.5 ", "NA", 3]}).numeric("dose")
    array([1.5, nan, 3. ])
    """

    labelled = True  # for a table in a pickle that lacks it

    def __init__(self, data: Any, labelled: bool = True) -> None:
        if isinstance(data, pd.DataFrame):
            keys, index = data.columns.tolist(), data.index
        elif isinstance(data, Mapping):
            keys, index = list(data), _shared_index(data)
        elif _is_polars(data, "DataFrame"):
            keys, index = data.columns, pd.RangeIndex(len(data))
        elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
            keys, index = data.dtype.names, pd.RangeIndex(len(data))
        else:
            remedy = "Name the columns, as in {'x': x, 'y': y}, or read a file with pd.read_csv."
            if _is_polars(data, "LazyFrame"):
                remedy = "Call its collect() method first."
            raise DataError(
                "The data must be a pandas or polars DataFrame, a dict of columns or a "
                f"structured array, not {type(data).__name__}. {remedy}"
            )
        self._data, self._keys = data, keys
        self.names: tuple[str, ...] = tuple(map(clean_name, keys))
        self.index: pd.Index = index
        self.labelled = labelled and is_labelled(data)

    @staticmethod
    @in_turn
    def of_rows(index: pd.Index, labelled: bool) -> "Table":
        """Return a table with no columns, to read a per-row argument against."""
        return Table(pd.DataFrame(index=index), labelled)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return clean_name(name) in self.names

    @property
    def in_index(self) -> list[str]:
        """The names of the levels of the index that are not also columns."""
        names = [clean_name(name) for name in self.index.names if name is not None]
        return [name for name in names if name not in self.names]

    @in_turn
    def describe_columns(self, wanted: str | None = None) -> str:
        """Return sentences to end an error message with: the columns, and where `wanted` is."""
        if wanted is not None and (row := self._header_row(wanted)) is not None:
            return (
                f"{wanted!r} stands {row + 1} row(s) below the header that was read, so the file "
                f"probably has a title above its real header. Read it with header={row + 1}, or "
                f"pass over the title with skiprows=. {self._list_columns()}"
            )
        if hidden := [name for name in self.in_index if wanted in (None, name)]:
            return (
                f"{self._list_columns()} The index holds {listing(hidden)}: to use that as a "
                "column, call reset_index() on the data."
            )
        return self._list_columns()

    def _header_row(self, wanted: str) -> int | None:
        """Return the position of an early row that holds `wanted` and no number, if any does."""
        top = slice(_ROWS_ABOVE_HEADER)
        # Under a title that is shorter than the rows, pandas makes an index of the first columns.
        levels = [self.index[top].get_level_values(k) for k in range(self.index.nlevels)]
        columns = [list(level) for level in levels if level.dtype.kind == "O"]
        for position in range(len(self.names)):
            with contextlib.suppress(DataError):
                columns.append(list(self._at(position, "")[top]))
        for position, row in enumerate(zip(*columns, strict=False)):
            words = {clean_name(part) for cell in row for part in re.split("[;\t,]", str(cell))}
            if wanted in words and not any(map(_NUMBER.fullmatch, words)):
                return position
        return None

    def _list_columns(self) -> str:
        if not self.names:
            return "The data have no columns."
        if len(self.names) > 1:
            return f"The columns are {listing(self.names, most=20)}."
        sentence = f"The only column is {self.names[0]!r}"
        for separator in ";\t,":
            if separator in self.names[0]:
                return (
                    f"{sentence}, so the file was probably read with the wrong separator: "
                    f"read it with sep={separator!r}."
                )
        return f"{sentence}."

    @in_turn
    def numeric(self, name: str) -> FloatArray:
        """Return a float64 copy of a column, with NaN where it is missing."""
        return _numeric(*self._column(name), self.index)

    @in_turn
    def precision(self, name: str) -> np.dtype[Any]:
        """Return the type of a float32 or float16 column, and float64 for any other."""
        return _precision(self._column(name)[0])

    @in_turn
    def compared(self, name: str) -> NDArray[np.floating[Any]]:
        """Return as `numeric` does, but in float32 or float16 if the column is.

        A comparison needs that type: the float32 nearest to 0.56 is above the float64 0.56.
        """
        values, subject = self._column(name)
        return _numeric(values, subject, self.index).astype(_precision(values), copy=False)

    @in_turn
    def holds_text(self, name: str) -> bool:
        """Whether any cell of a column is text."""
        values, subject = self._column(name)
        return values.dtype.kind not in "biuf" and any(map(_is_text, _distinct(values, subject)[1]))

    @in_turn
    def written(self, name: str) -> pd.Series:
        """Return as `plain` does, but in a form that loses nothing when it is read again.

        Numbers held as text stay text, of dtype object, and float32 and float16 keep their type.
        """
        values, subject = self._column(name)
        if _precision(values) != np.float64:
            return pd.Series(self.compared(name))
        by_value = _by_value(values, subject)
        if isinstance(by_value.dtype, pd.CategoricalDtype) or not self.holds_text(name):
            return by_value
        codes, cells = _distinct(values, subject)
        spelled = np.array([*map(_spelling, cells), None], dtype=object)
        return pd.Series(spelled[codes], dtype=spelled.dtype)

    @in_turn
    def plain(self, name: str) -> pd.Series:
        """Return a copy of a column in the form that sub-models and groups use.

        Whole numbers are int64 and booleans bool, or Int64 and boolean if some are missing.
        Other numbers are float64. Anything else is categorical, so that a column of labels does
        not turn into numbers when only rows such as "1" and "2" are kept. So is text that
        spells one number in two ways, such as "1.1" and "1.10".
        """
        return _plain(*self._column(name))

    @in_turn
    def numeric_argument(self, values: Any, argument: str) -> FloatArray:
        """Return as `numeric` does an argument that is a column name, a Series or an array."""
        return _numeric(*self._argument(values, argument), self.index)

    @in_turn
    def label_argument(self, values: Any, argument: str) -> pd.Series:
        """Return as `plain` does an argument that is a column name, a Series or an array."""
        return _plain(*self._argument(values, argument))

    def _column(self, name: str, role: str = "") -> tuple[Any, str]:
        """Return a column's values, and the words that name it in a message."""
        name = clean_name(name)
        count = self.names.count(name)
        if count == 0:
            raise DataError(
                f"There is no column {name!r}{role}.{suggestion(name, self.names)} "
                f"{self.describe_columns(name)}"
            )
        if count > 1:
            raise DataError(f"{count} columns are called {name!r}{role}. Rename all but one.")
        subject = f"Column {name!r}{role}"
        return self._at(self.names.index(name), subject), subject

    def _at(self, position: int, subject: str) -> Any:
        key = self._keys[position]
        if isinstance(self._data, pd.DataFrame):
            column = self._data[key] if isinstance(key, str) else self._data.iloc[:, position]
            return _vector(column, subject)
        column = self._data[key]
        if _is_scalar(column):
            return _vector(np.reshape(np.asanyarray(column), 1), subject).repeat(len(self))
        return self._in_order(column, subject)

    def _argument(self, values: Any, argument: str) -> tuple[Any, str]:
        if isinstance(values, str):
            return self._column(values, f" (given as {argument})")
        values = self._in_order(values, argument)
        if len(values) != len(self):
            raise DataError(
                f"{argument} has {len(values):,} values, but the data have {len(self):,} rows. "
                "Give one value for each row, or the name of a column."
            )
        return values, argument

    def _in_order(self, values: Any, subject: str) -> Any:
        """Return a vector in the order of the rows."""
        vector = _vector(values, subject)
        return vector[self.match(values, subject)] if isinstance(values, pd.Series) else vector

    @in_turn
    def match(self, series: pd.Series, subject: str) -> IntArray | slice:
        """Return where the label of each row lies in `series`."""
        levels = list(self.index.names)
        if len(set(levels) - {None}) == len(levels) > 1 and set(series.index.names) == set(levels):
            series = series.reorder_levels(levels)
        if series.index.equals(self.index):
            return slice(None)
        if not self.labelled:
            raise DataError(
                f"{subject} is a Series whose index is not that of the rows, and the data hold "
                "columns without an index, so it is unclear which value goes with which row. To "
                "match by position, pass its .to_numpy(); to match by index, give the data as a "
                "pandas DataFrame."
            )
        remedy = "A Series is matched by index; to match by position, pass its .to_numpy()."
        # As plain objects labels match only if equal: a number does not match its interval.
        own, wanted = (index.to_flat_index().astype(object) for index in (series.index, self.index))
        first = ~own.duplicated()
        found = own[first].get_indexer(wanted)
        if (found < 0).any():
            rows = rows_phrase(self.index[found < 0])
            raise DataError(f"{subject} has no value for {rows}. {remedy}")
        ambiguous = own.duplicated(keep=False)[first][found]
        if ambiguous.any():
            rows = rows_phrase(self.index[ambiguous].unique())
            raise DataError(f"{subject} has more than one value for {rows}. {remedy}")
        positions: IntArray = np.flatnonzero(first)[found]
        return positions


def _is_polars(value: object, kind: str) -> bool:
    return any(c.__name__ == kind and c.__module__[:7] == "polars." for c in type(value).__mro__)


def _is_scalar(value: object) -> bool:
    return value is None or pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def _is_text(cell: object) -> bool:
    return isinstance(cell, str | bytes)


def is_labelled(data: Any) -> bool:
    """Whether every column of a table comes with labels for its rows."""
    if not isinstance(data, Mapping):
        return isinstance(data, pd.DataFrame)
    columns = [column for column in data.values() if not _is_scalar(column)]
    return bool(columns) and all(isinstance(column, pd.Series) for column in columns)


def in_native_order(array: Any) -> Any:
    """Return an array in this machine's byte order, which pandas needs and FITS files lack."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _precision(values: Any) -> np.dtype[Any]:
    """Return the type of floats narrower than float64, and float64 for anything else."""
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if isinstance(values, np.ndarray) and dtype.kind == "O":  # a list, or a masked array
        cells = (cell for cell in values if cell is not None)
        kind = type(next(cells, None))
        if kind in (np.float16, np.float32) and all(type(cell) is kind for cell in cells):
            return np.dtype(kind)
    is_narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return np.dtype(dtype if is_narrow else np.float64)


def _shared_index(data: Mapping[Any, Any]) -> pd.Index:
    """Return the row labels of a dict of columns: those of its first Series, if it has one."""
    sized = {k: v for k, v in data.items() if hasattr(v, "__len__") and not _is_scalar(v)}
    lengths = {len(column): key for key, column in sized.items()}
    if len(lengths) > 1:
        found = ", ".join(f"{key!r} has {length:,}" for length, key in lengths.items())
        raise DataError(f"The columns differ in length: {found}. Give each one value per row.")
    for column in sized.values():
        if isinstance(column, pd.Series):
            return column.index
    return pd.RangeIndex(next(iter(lengths), 1 if data else 0))


def _vector(values: Any, subject: str) -> Any:
    """Return a one-dimensional NumPy or pandas array, which may share the user's memory."""
    if isinstance(values, pd.Series | pd.Index):
        is_number = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        is_plain = is_number or values.dtype == object
        return in_native_order(values.to_numpy()) if is_plain else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if _is_polars(values, "Series"):
        if values.dtype.is_float() or (values.dtype.is_integer() and not values.null_count()):
            return values.to_numpy()
        kind = type(values.dtype).__name__
        if kind in ("Enum", "Categorical"):
            order = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Categorical(values.to_list(), categories=order)
        values = values.to_list()
    if isinstance(values, list | tuple | range):
        return np.fromiter(values, dtype=object, count=len(values))
    if _is_scalar(values) or not hasattr(values, "__array__"):
        raise DataError(
            f"{subject} must hold one value for each row, as an array, list or Series, "
            f"not {type(values).__name__}."
        )
    array = in_native_order(np.asarray(values))
    if array.ndim != 1:
        raise DataError(f"{subject} has shape {array.shape}. Give it as a one-dimensional array.")
    if np.ma.is_masked(values):
        cells = np.fromiter(array, dtype=object, count=len(array))
        return np.where(values.mask, np.array(None), cells)
    return array


def _floats(values: Any) -> FloatArray | None:
    """Return a float64 copy if the type of the values alone shows that they are numbers."""
    if not isinstance(values, np.ndarray):
        if values.dtype.kind != "f":
            return None
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values, skipna=False) == "floating":
        return np.array(values, dtype=np.float64)
    return None


def _distinct(values: Any, subject: str) -> tuple[IntArray, list[Any]]:
    """Return each row's position among the distinct values, -1 if missing, and those values."""
    if isinstance(values, pd.Categorical):
        return values.codes, values.categories.tolist()
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{subject} holds lists or other containers. Give one number or label for each row."
        ) from None
    # Arrow's type for an empty column reports its missing value as a distinct one.
    return (np.full(len(codes), -1), []) if pd.isna(distinct).all() else (codes, list(distinct))


def _numeric(values: Any, subject: str, index: pd.Index) -> FloatArray:
    floats = _floats(values)
    if floats is not None:
        return floats
    codes, cells = _distinct(values, subject)
    parsed = [*map(as_number, cells), math.nan]  # The last entry serves code -1.
    bad = np.array([number is None for number in parsed])[codes]
    if bad.any():
        first = int(bad.argmax())
        cell = cells[codes[first]]
        shown = repr(clean_name(cell)[:60]) if isinstance(cell, str | bytes) else str(cell)[:60]
        others = f" (one of {bad.sum():,} such rows)" if bad.sum() > 1 else ""
        some_numbers = any(number is not None and not math.isnan(number) for number in parsed)
        raise DataError(
            f"{subject} must hold numbers, but has {shown} in {rows_phrase(index[[first]])}"
            f"{others}. {_remedy(cell, some_numbers)}"
        )
    return np.array(parsed, dtype=np.float64)[codes]


def _remedy(cell: object, some_numbers: bool) -> str:
    if isinstance(cell, _TIMES):
        return "Convert dates to elapsed time, as in (t - t.min()) / pd.Timedelta(days=1)."
    if isinstance(cell, _DURATIONS):
        return "Convert durations to elapsed time in one unit, as in t / pd.Timedelta(hours=1)."
    if isinstance(cell, numbers.Complex):
        return "Take the real part or the modulus of complex numbers."
    text = clean_name(cell)[:60]
    for pattern, remedy in _TEXT_REMEDIES.items():
        if re.fullmatch(pattern, text.replace("\u2212", "-")):
            return remedy
    missing = f"If it marks a missing value, read the file with na_values=[{text!r}]."
    category = "To let a parameter differ by category, use submodels=."
    return missing if some_numbers else f"{category} {missing}"


def _spelling(cell: object) -> str | float | None:
    """Return a cell that stands for a number as its text or else its value; None if missing."""
    number = as_number(cell)
    if number is None or number != number:
        return None
    return clean_name(cell) if _is_text(cell) else number


def _plain(values: Any, subject: str) -> pd.Series:
    by_value = _by_value(values, subject)
    if values.dtype.kind in "biuf" or isinstance(by_value.dtype, pd.CategoricalDtype):
        return by_value
    codes, cells = _distinct(values, subject)
    spelled = [_spelling(cell) for cell in cells]
    texts = set(filter(_is_text, spelled))
    if len(set(map(as_number, texts))) == len(texts):
        return by_value
    return _categorical(codes, ["" if cell is None else cell for cell in spelled])


def _by_value(values: Any, subject: str) -> pd.Series:
    """Return labels in which text that stands for numbers has become those numbers."""
    floats = _floats(values) if values.dtype.kind not in "biu" else None
    if floats is not None:
        return _narrowed(floats)
    codes, cells = _distinct(values, subject)
    if isinstance(values, pd.Categorical):
        return _categorical(codes, cells, keep_order=True, ordered=values.ordered)
    if cells and all(isinstance(cell, bool | np.bool_) for cell in cells):
        return _with_gaps(np.array([*cells, False])[codes], codes < 0)
    parsed = [as_number(cell) for cell in cells]
    present = [number for number in parsed if number is not None and not math.isnan(number)]
    # Among labels, or on its own, "NA" is a label: a region, or sodium.
    if None in parsed or (not present and any(map(clean_name, cells))):
        return _categorical(codes, cells)
    floats = np.array([*parsed, math.nan], dtype=np.float64)[codes]
    # Long identifiers must stay distinct, which float64 does not promise.
    if all(isinstance(number, int) and abs(number) < 2**63 for number in present):
        whole = [number if isinstance(number, int) else 0 for number in parsed]
        return _with_gaps(np.array([*whole, 0], dtype=np.int64)[codes], np.isnan(floats))
    if len(set(map(float, present))) < len(set(present)):
        return _categorical(codes, cells)
    return _narrowed(floats)


def _narrowed(floats: FloatArray) -> pd.Series:
    """Return whole numbers as integers: one missing value is enough to have made them floats."""
    missing = np.isnan(floats)
    filled = np.where(missing, 0.0, floats)
    if np.all((filled == np.rint(filled)) & (np.abs(filled) <= 2**53)):
        return _with_gaps(filled.astype(np.int64), missing)
    return pd.Series(floats)


def _with_gaps(values: Any, missing: Any) -> pd.Series:
    if not missing.any():
        return pd.Series(values)
    nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(nullable(values, missing))


def _categorical(
    codes: IntArray, cells: list[Any], keep_order: bool = False, ordered: bool = False
) -> pd.Series:
    if any(isinstance(cell, str | bytes) for cell in cells):
        cells = [clean_name(cell) or None for cell in cells]
    elif all(isinstance(cell, float) and cell.is_integer() for cell in cells):
        cells = [int(cell) for cell in cells]
    levels = [cell for cell in dict.fromkeys(cells) if cell is not None]
    if not keep_order:
        try:
            levels = sorted(levels)
        except TypeError:
            levels = sorted(levels, key=str)
    position = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(position.get(cell, -1) for cell in cells), -1])[codes]
    categories = pd.Index(levels, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(recoded, categories, ordered=ordered))
