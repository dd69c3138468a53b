"""A target that is a share of successes, with each row's trials as its weight."""

import re

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.table import Table
from pushsaga_ray.text import fold

ADVICE = "give the share of successes, from 0 to 1, as --target and the trials as --weights"
_TRIALS = re.compile(r"n|(.*[_. ])?(trials|total|attempts|tested|at[_. ]risk)([_. ].*)?")
_USUAL_SHARE = 0.2
"""Below it, a column that never falls under the target is more likely an age than the trials."""


def holds_shares(table: Table, options: ReadOptions) -> bool:
    """Whether the rows have weights, and a target from 0 to 1 that has fractions."""
    labels = table.labels
    if labels is None or table.weights is None or labels.is_category:
        return False
    if fold(table.target or "") in map(fold, options.categorical):
        return False
    y = labels.numbers
    return bool(((y >= 0) & (y <= 1)).all() and ((y > 0) & (y < 1)).any())


def noting_odd_trials(table: Table) -> Table:
    """A share may have been rounded to two decimals."""
    assert table.labels is not None and table.weights is not None
    trials, successes = table.weights, table.weights * table.labels.numbers
    if _are_counts(trials) and (abs(successes - successes.round()) <= 0.00501 * trials).all():
        return table
    return table.noting(
        "its shares and weights do not make whole numbers of successes and trials. Unless the "
        "weights are the trials, use --robust errors."
    )


def possible_trials(table: Table, options: ReadOptions, classify: bool) -> list[str]:
    """The columns that may hold each row's trials, if the target counts its successes."""
    assert table.labels is not None
    y = table.labels.numbers
    if table.labels.is_category or not _are_counts(y) or y.max() <= 1:
        return []
    columns = {name: c.numbers for name, c in table.columns.items() if not c.is_category}
    if options.weights and table.weights is not None:
        columns = {options.weights: table.weights} | columns
    return [
        name
        for name, n in columns.items()
        if (n[:100] >= y[:100]).all() and (n >= y).all() and _are_counts(n)
        if _TRIALS.fullmatch(fold(name))
        or (classify and name == options.weights)
        or ((classify or name == options.weights) and y.sum() >= _USUAL_SHARE * n.sum())
    ]


def _are_counts(numbers: Array) -> bool:
    return bool(((numbers >= 0) & (numbers == numbers.round())).all())
