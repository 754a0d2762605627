"""Which rows each replicate of a jackknife leaves out."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nljack._common import BoolArray, IntArray
from nljack._engine.jobs import MOST_NUMBERS, check_size
from nljack._geometry.sets import Sets
from nljack.errors import InputError

MAX_SUBSETS = 10_000


@dataclass(frozen=True, eq=False)
class Deletions:
    """Subsets of `units`, which are the rows or, with `groups`, whole groups of them."""

    units: int
    subsets: IntArray  # (N, d), in lexicographic order
    groups: IntArray | None  # the unit of each row
    sampled: bool  # whether `subsets` is a random sample of all there are

    @property
    def d(self) -> int:
        """How many units each replicate leaves out."""
        return int(self.subsets.shape[1])

    @property
    def nobs(self) -> int:
        """How many rows there are."""
        return self.units if self.groups is None else len(self.groups)

    @property
    def single_rows(self) -> bool:
        """Whether this is the ordinary delete-one jackknife."""
        return self.d == 1 and self.groups is None

    @property
    def deleted_rows(self) -> float:
        """About how many rows all the replicates leave out between them."""
        return self.subsets.size * self.nobs / self.units

    def sets(self) -> Sets:
        """Return the rows that each replicate leaves out."""
        units = self.subsets.ravel()
        if self.groups is None:
            return Sets(units, np.full(len(self.subsets), self.d), self.nobs)
        each = Sets.of_groups(self.groups)
        return Sets(each.take(units).rows, each.sizes[self.subsets].sum(axis=1), self.nobs)

    def membership(self) -> Any:
        """Return those as a sparse (N, rows) matrix."""
        return self.sets().matrix


def kept_rows(units: int, groups: IntArray | None, subsets: IntArray) -> BoolArray:
    """Return which rows remain after leaving out each of `subsets`, shape (N, rows)."""
    kept = np.ones((len(subsets), units), dtype=bool)
    np.put_along_axis(kept, subsets, False, axis=1)
    return kept if groups is None else kept[:, groups]


def count_subsets(units: int, d: int) -> float:
    """Return `units` choose `d`, or inf when that is astronomical."""
    return float(math.comb(units, d)) if min(d, units - d) <= 30 else math.inf


def plan_deletions(
    nobs: int, d: int, groups: IntArray | None, most: int | None, rng: np.random.Generator
) -> Deletions:
    """Return all subsets of size `d`, or for d > 1 a random `most` of them if there are more."""
    units = nobs if groups is None else int(groups.max()) + 1
    if d >= units:
        what = "rows" if groups is None else "groups"
        remedy = f"Use d below {units}." if units > 1 else "A jackknife needs at least two."
        raise InputError(f"d={d} leaves nothing: there are {units} {what}. {remedy}")
    if d == 1:
        return Deletions(units, np.arange(units)[:, None], groups, sampled=False)
    total = count_subsets(units, d)
    count = total if most is None else min(most, total)
    affordable = min(MAX_SUBSETS, MOST_NUMBERS // (d + 20))
    check_size(
        count,
        d + 20,
        f"subsets of size {d:,}",
        f"Pass max_subsets={affordable} for a random sample of them.",
    )
    count = int(count)
    if total <= 3 * count:
        every = itertools.chain.from_iterable(itertools.combinations(range(units), d))
        subsets = np.fromiter(every, dtype=np.intp).reshape(-1, d)
        if count < total:
            subsets = subsets[np.sort(rng.choice(len(subsets), count, replace=False))]
    else:
        found: dict[bytes, None] = {}
        while len(found) < count:
            # Big-endian bytes sort as the subsets do.
            found[np.sort(rng.choice(units, d, replace=False)).astype(">u4").tobytes()] = None
        subsets = np.frombuffer(b"".join(sorted(found)), dtype=">u4").astype(np.intp).reshape(-1, d)
    return Deletions(units, subsets, groups, sampled=count < total)
