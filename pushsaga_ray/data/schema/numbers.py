"""The numbers in a column of numbers or dates, and the errors for a cell that is neither."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.dates import ORDERS, days_in
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.data.words import TRUTHS, number_in
from pushsaga_ray.errors import InputError, detail
from pushsaga_ray.text import fold


def numbers_of(table: Table, name: str, column: Column) -> Array:
    if column.words and column.is_word.any():
        meant = [TRUTHS.get(fold(w), None if "," in w else number_in(w)) for w in column.words]
        numbers = np.array([*meant, None], float)[column.codes]
        column = column._replace(numbers=np.where(column.is_word, numbers, column.numbers))
        if column.is_word.any():
            raise stray_word(name, table.first_of(column, column.is_word))
    if np.isinf(column.numbers).any():
        where = table.where(np.isinf(column.numbers).argmax())
        raise InputError(f"{where}: {called(name)} is infinite. Mend the cell, or leave it empty.")
    return column.numbers


def days_of(table: Table, name: str, column: Column, order: str | None) -> Array:
    values, index = column.distinct()
    both = np.array([*(days_in(str(value)) for value in values), (np.nan, np.nan)])
    agreed = np.where(both[:, 0] == both[:, 1], both[:, 0], np.nan)
    if column.cell_by_cell:
        agreed = np.where(np.isnan(both).sum(axis=1) == 1, np.fmax(*both.T), agreed)
    elif not order and np.isnan(agreed[:-1]).any():
        order = _order_shown(column.words)  # Those are the whole file's, also in a chunk of it.
    days = both[:, ORDERS.index(order)] if order else agreed
    if (faulty := np.isnan(days[index]) & (index >= 0)).any():
        row = faulty.argmax()
        is_date = not np.isnan(both[index[row]]).all()
        fault = "does not follow the others' order of day and month" if order else "is ambiguous"
        fault = fault if is_date else "is no date"
        option = f"--missing, or with --categorical {name!r}"
        option = "--date-order" if is_date and not order else option
        raise InputError(
            f"{table.where(row)}: {detail(repr(values[index[row]]))} {fault}, in the date column "
            f"{name}. Write it like 2024-01-31; or train with {option}."
        )
    return np.asarray(days[index])


def _order_shown(words: Sequence[str]) -> str | None:
    """By the first date that fits one order of day and month only."""
    fits = (~np.isnan(days_in(word)) for word in words)
    return next((ORDERS[fit.argmax()] for fit in fits if fit.sum() == 1), None)


def called(name: str) -> str:
    return f"column {name}" if name.isdigit() else name


def stray_word(name: str, word: str | None) -> InputError:
    is_grouped = re.search(r"\d[,.' ]\d{3}[,.' ]\d+.$|\d[' ]\d{3}.$", word or "")
    mend = "Save it without thousands separators" if is_grouped else "Mend the cell"
    return InputError(
        f"{word} is not a plain number, but {called(name)} is a column of numbers. {mend}; or "
        f"train with --missing if it means an empty cell, or with --categorical {name!r}."
    )


def require_finite(table: Table) -> None:
    A: Matrix = table.matrix
    if A is None or A.dtype.kind != "f":
        return
    bad = ~np.isfinite(A.data if sparse.issparse(A) else A)
    if bad.any():
        entry = bad.argmax()
        row = (
            np.searchsorted(A.indptr, entry, "right") - 1 if bad.ndim == 1 else entry // A.shape[1]
        )
        count = detail(f" ({bad.sum()} in all)", "")
        raise InputError(
            f"{table.where(row)} holds NaN or an infinite value{count}. Fill them in, "
            "or train with --complete-rows."
        )
