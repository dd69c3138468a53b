"""The coefficient table: its rows from a model, and its file, coefficients.csv."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from scipy import special

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.table import Label
from pushsaga_ray.data.terms import Terms, references
from pushsaga_ray.text import inert

Row = dict[str, Any]
FIGURES = ("estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high")


def why_no_table(is_linear: bool, encoder: Encoder) -> str | None:
    if not is_linear:
        return "Only a linear model has coefficients. A network's parameters are model.z."
    if encoder.preprocess == "unit-norm":
        return (
            "Each row was scaled to length 1, so the model has no coefficients in the data's own "
            "units. Train with --preprocess standardize."
        )
    return None


class Layout:
    """Which terms and classes a model's table has. Coefficients are classes × terms."""

    def __init__(self, encoder: Encoder, reference: Mapping[str, str], is_penalized: bool) -> None:
        classes = encoder.schema.classes or ()
        self.references = references(encoder.schema, reference, not is_penalized)
        if encoder.through_origin:  # every category keeps its term
            self.references = self.references._replace(columns={})
        self.terms, base = Terms(encoder, self.references.columns), self.references.label
        self.classes: Sequence[Label] = ()
        self.outputs = self._contrast = np.array([[-1.0 if base else 1.0]])
        """Row c gives the model's outputs for a unit of the table's class c."""
        if len(classes) > 2:
            others = [c for c in range(len(classes)) if c != base]
            self.classes, self.outputs = [classes[c] for c in others], np.eye(len(classes))[others]
            self._contrast = self.outputs - (np.arange(len(classes)) == base)

    @property
    def names(self) -> list[str]:
        """Of the table's rows."""
        terms = self.terms.names
        return [f"{term} (class {label})" for label in self.classes for term in terms] or terms

    def coefficients(self, z: Array) -> Array:
        """Of the terms as training scaled them."""
        by_class = self._contrast @ z.reshape(self._contrast.shape[1], -1)
        return np.asarray(self.terms.from_z @ by_class.T).T

    def estimates(self, z: Array) -> Array:
        return np.asarray(self.terms.to_units @ self.coefficients(z).T).T

    def rows(self, estimates: Array, errors: Array | None = None, freedom: float = 0) -> list[Row]:
        """Tests and 95% intervals use Student's t with `freedom` degrees, or else the normal."""
        estimate = estimates.ravel() + 0.0
        error = np.full(len(estimate), np.nan) if errors is None else errors.ravel()
        with np.errstate(all="ignore"):
            statistic = estimate / error
        tail = special.stdtr(freedom, -abs(statistic)) if freedom else special.ndtr(-abs(statistic))
        reach = error * (special.stdtrit(freedom, 0.975) if freedom else special.ndtri(0.975))
        figures = estimate, error, statistic, 2 * tail, estimate - reach, estimate + reach
        terms = self.terms.names
        columns: dict[str, Sequence[object]] = {}
        if self.classes:
            columns["class"] = [label for label in self.classes for _ in terms]
        columns["term"] = terms * (len(self.classes) or 1)
        for name, figure in zip(FIGURES, figures, strict=True):
            columns[name] = np.where(np.isnan(figure), np.array(None), figure).tolist()
        return list(map(dict, map(zip, repeat(list(columns)), zip(*columns.values(), strict=True))))


def read_rows(content: bytes) -> list[Row]:
    """Classes come back as text."""
    return [
        {name: _unquoted(row[name]) for name in ("class", "term") if name in row}
        | {name: float(row[name]) if row[name] else None for name in FIGURES}
        for row in csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    ]


def _unquoted(text: str) -> str:
    return text[1:] if text and inert(text[1:]) == text else text
