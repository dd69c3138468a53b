"""The quick way to score a few rows of a table, for a service that answers one at a time."""

import math
from typing import Any

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.words import empty_words, numbers_in
from pushsaga_ray.text import fold

MOST_ROWS = 64


class FewRows:
    """It knows only plain cells: a number, None, or a category exactly as training spelled it.

    For any other it gives None, and the readers take over.
    """

    def __init__(self, encoder: Encoder, z: Array, options: ReadOptions) -> None:
        schema, count = encoder.schema, len(encoder.schema.numeric)
        self._Z = z.reshape(-1, encoder.width).T.astype(float)
        self._numeric, self._gaps = schema.numeric, set(numbers_in(options.missing))
        self._fill, self._centre, self._scale = (
            encoder.fill[:count],
            encoder.centre[:count],
            encoder.scale[:count],
        )
        self._level, empty = self._Z[-1] * encoder.constant, empty_words(options.missing)
        self._features: dict[str, dict[str, int]] = {}
        for name, start in schema.starts.items():
            known = schema.categories[name][: -1 if name in schema.rare else None]
            self._features[name] = {
                value: start + i
                for i, value in enumerate(known)
                if isinstance(value, str) and fold(value) not in empty
            }
        self._of_empty = encoder.stand_ins @ self._Z if self._features else self._Z[:0]

    @staticmethod
    def suits(encoder: Encoder, options: ReadOptions) -> bool:
        schema = encoder.schema
        is_plain = not (
            schema.raw is not schema or schema.dates or schema.codebooks or options.roles
        )
        return is_plain and schema.kind == "table" and encoder.preprocess != "unit-norm"

    def scores(self, columns: dict[str, Any], rows: int) -> Array | None:
        numbers, total = np.empty((rows, len(self._numeric))), np.tile(self._level, (rows, 1))
        try:
            for j, name in enumerate(self._numeric):
                for r, cell in enumerate(columns[name]):
                    numbers[r, j] = self._number(cell)
            for j, (name, features) in enumerate(self._features.items()):
                for r, cell in enumerate(columns[name]):
                    is_empty = cell is None or (type(cell) is float and math.isnan(cell))
                    total[r] += self._of_empty[j] if is_empty else self._Z[features[cell]]
        except (KeyError, TypeError, OverflowError):
            return None
        numbers = (np.where(np.isnan(numbers), self._fill, numbers) - self._centre) / self._scale
        return np.asarray(total + numbers @ self._Z[: len(self._numeric)])

    def _number(self, cell: object) -> float:
        if cell is None:
            return math.nan
        number = float(cell) if isinstance(cell, float | int | np.integer) else math.inf
        if abs(number) > 2**53 or number in self._gaps:
            raise TypeError
        return number
